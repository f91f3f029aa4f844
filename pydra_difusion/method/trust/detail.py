"""Planting faint changes in single voxels, measuring the share that survives, and raising it."""

import math
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np
from scipy import ndimage

from pydra_difusion.method.trust.probe import Probe, Sampler
from pydra_difusion.method.trust.removal import EVERYTHING, LEAST_CONTRAST, Removal, SignalSpace

#: Each kind of change, and its size: 10% of diffusivity, 20% of anisotropy, and a turn of 10°. In a
#: clinical scan each is less than half the noise of one volume.
SIZES = {"diffusivity": 0.1, "anisotropy": 0.2, "direction": 0.3}
_LEAST_SIGNAL = 0.3  # times σ, so that it has a logarithm
_SPACING = 3  # voxels between changes; their signs are random, so what each spreads cancels
_FEWEST_SITES = 1200
_MARGIN = 1.12  # times the share that is lost, which differs by about a tenth from place to place
_BISECTIONS = 12


@attrs.frozen
class DetailKept:
    """The share of a faint one-voxel change that survives: its mean, and that of each kind."""

    asked: float
    kept: float
    #: The side, in voxels, of the cube over which plain averaging would keep the same share.
    resolution: float
    kinds: dict[str, float]


class Planted(NamedTuple):
    """The voxels that were changed, as (volume, site) in units of the noise."""

    kind: np.ndarray  # (site,): its place in SIZES
    weight: np.ndarray  # (site,): most in white matter
    change: np.ndarray
    y: np.ndarray
    out: np.ndarray
    out_with_change: np.ndarray

    def shares(self, removal: Removal) -> dict[str, float]:
        """The share that survives of each kind."""
        lost = removal(self.y + self.change, self.out_with_change) - removal(self.y, self.out)
        energies, losses = (self.weight * (a * self.change).sum(0) for a in (self.change, lost))
        energy, loss = (np.bincount(self.kind, each, len(SIZES)) for each in (energies, losses))
        return {name: float(1 - loss[k] / energy[k]) for k, name in enumerate(SIZES) if energy[k]}


def keep_detail(
    sampler: Sampler, probe: Probe, removal: Removal, asked: float, seed: int
) -> tuple[Removal, DetailKept]:
    """`removal` with just enough given back to keep the share `asked` for, and what it keeps."""
    planted = plant_changes(sampler, probe, removal.space, seed)

    def suffices(amount: float) -> bool:
        lost = 1 - _mean(planted.shares(attrs.evolve(removal, amount=amount)))
        return _MARGIN * lost <= 1 - asked

    if asked and not suffices(0):
        low, high = 0.0, math.log1p(EVERYTHING)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if suffices(math.expm1(middle)) else (middle, high)
        removal = attrs.evolve(removal, amount=math.expm1(high) if asked < 1 else EVERYTHING)
    shares = planted.shares(removal)
    kept = min(max(_mean(shares), 0.001), 1)
    kinds = {name: round(share, 3) for name, share in shares.items()}
    return removal, DetailKept(asked, round(kept, 3), round(kept ** (-1 / 3), 2), kinds)


def plant_changes(sampler: Sampler, probe: Probe, space: SignalSpace, seed: int) -> Planted:
    """Change a lattice of voxels in each probed slice; in a small scan, several in turn."""
    lattices = min(math.ceil(_FEWEST_SITES * _SPACING**2 / probe.tissue.sum()), _SPACING**2)
    trials = [(row, lattice) for row in range(len(probe.y)) for lattice in range(lattices)]
    found = sampler.workers.map(partial(_trial, sampler, probe, space, seed), trials)
    return Planted(*(np.concatenate(parts, -1) for parts in zip(*found, strict=True)))


def _trial(
    sampler: Sampler, probe: Probe, space: SignalSpace, seed: int, trial: tuple[int, int]
) -> Planted:
    row, lattice = trial
    y, out, rng = probe.y[row], probe.out[row], np.random.default_rng([seed, *trial])
    first_row, first_column = divmod((row + lattice) % _SPACING**2, _SPACING)
    sites = np.zeros_like(probe.tissue[row])
    sites[first_row::_SPACING, first_column::_SPACING] = True
    sites &= probe.tissue[row]
    shapes, weight = _shapes(out, sites, space)
    kind = rng.integers(len(shapes), size=sites.sum())
    sizes = np.array(list(SIZES.values()))[kind] * rng.choice([-1, 1], len(kind))
    (slices, rows), change = probe.part, np.choose(kind, shapes) * sizes
    in_slice = np.zeros((len(y), *sampler.scan.stack.shape[1:]), np.float32)
    in_slice[:, rows][:, sites] = change
    changed = sampler.rerun(int(slices[row]), in_slice, air=False)[:, rows]
    at_sites = (images[:, sites] for images in (in_slice[:, rows], y, out, changed))
    return Planted(kind, weight, *at_sites)


def _shapes(
    out: np.ndarray, sites: np.ndarray, space: SignalSpace
) -> tuple[list[np.ndarray], np.ndarray]:
    """The (volume, site) change of size 1 of each kind that the scan can show, and their weight.

    A change of the tensor is linear in the signal's logarithm, so no direction need be known. Each
    is shaped by the voxel's surroundings, so that it owes next to nothing to the voxel's noise.
    """
    around = ndimage.uniform_filter(out, (1, 3, 3)).clip(_LEAST_SIGNAL)
    signal, nearby = around[:, sites], np.roll(around, (2, 2), (1, 2))[:, sites]
    b0 = space.means[0] / space.means[0].sum()
    decay = np.log(signal) - b0 @ np.log(signal) if len(space.means) > 1 else 1
    if space.fibre_energy < LEAST_CONTRAST:
        return [signal * decay], np.ones(sites.sum(), np.float32)
    own, other = (space.less_means(np.log(each)) for each in (signal, nearby))
    shapes = [decay, own]
    if len(space.patterns) > 1:  # fibres turn as they do on the way to a voxel nearby
        across = other - own * ((own * other).sum(0) / _energy(own))
        shapes.append(across * np.sqrt(_energy(own) / _energy(across)))
    weight = space.fibre_share(_energy(space.patterns @ signal))
    return [signal * shape for shape in shapes], weight


def _energy(samples: np.ndarray) -> np.ndarray:
    return (samples**2).sum(0) + 1e-12


def _mean(shares: dict[str, float]) -> float:
    return float(np.mean(list(shares.values()))) if shares else 1.0

"""Planting faint changes, measuring the share of each that survives, and raising it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from pydra_difusion.method.trust.outliers import dot_over_volumes
from pydra_difusion.method.trust.patterns import ORDER_4_PATTERNS, group_means
from pydra_difusion.method.trust.probe import SLAB, Probe, Sampler, denoise_changed
from pydra_difusion.method.trust.removal import MIN_CONTRAST, Removal, Residual, side_by_side
from pydra_difusion.settings import ResolvedSettings

#: Each kind of change, and its size: 10% of diffusivity, 20% of anisotropy, a turn of 10°, and a
#: crossing of a fifth of the contrast. In a clinical scan each is under half a volume's noise.
SIZES = {"crossing": 0.2, "direction": 0.3, "anisotropy": 0.2, "diffusivity": 0.1}
#: The share of each to keep, at these values of detail. A turn lies in four patterns and a crossing
#: in nine, so they cost far more noise than the others. Tuned on the real repeat, and on phantoms.
_DETAILS = (0, 0.5, 0.7, 0.9, 1)
_TARGETS = {
    "crossing": (0, 0.4, 0.55, 0.7, 1),
    "direction": (0, 0.43, 0.615, 0.86, 1),
    "anisotropy": (0, 0.48, 0.71, 0.9, 1),
    "diffusivity": (0, 0.48, 0.71, 0.9, 1),
}
_ONE_VOXEL = ("diffusivity", "direction", "anisotropy")
_CROSSING_WIDTH = 5  # voxels in the plane, and as thick as a probed slab
_SPACING = 3  # voxels between changes; their signs are random, so what each spreads cancels
_SIGNS = np.array([-1, 1], np.float32)
_MAX_AMOUNT, _BISECTIONS = 4.0, 11


@attrs.frozen
class DetailKept:
    """The share of a faint change that survives: its mean over the one-voxel kinds, and each's."""

    asked: float
    kept: float
    #: The side, in voxels, of the cube over which plain averaging would keep the same share.
    resolution: float
    kinds: dict[str, float]


class Planted(NamedTuple):
    """The voxels that got one kind of change, as (volume, site) in units of the noise."""

    change: np.ndarray
    reading: np.ndarray  # how a map reads the change
    before: Residual
    after: Residual

    def share(self, removal: Removal) -> float:
        """The share of the change that survives."""
        lost = removal.noise_in(self.after) - removal.noise_in(self.before)
        return float(1 - np.vdot(lost, self.reading) / np.vdot(self.change, self.reading))


def keep_detail(
    planted: dict[str, Planted], removal: Removal, asked: float
) -> tuple[Removal, DetailKept]:
    """`removal` with just enough given back to keep the share `asked` for, and what it keeps."""
    targets = {kind: np.interp(asked, _DETAILS, _TARGETS[kind]) for kind in planted}
    one_voxel = [kind for kind in planted if kind in _ONE_VOXEL]

    def mean_share(removal: Removal) -> float:
        return float(np.mean([planted[kind].share(removal) for kind in one_voxel] or 1))

    if asked == 1:
        removal = removal.giving_back(everything=1)
    elif asked and one_voxel:
        for kind in 2 * list(planted):  # each amount helps the other kinds a little too
            removal = _raised(removal, kind, planted[kind].share, targets[kind])
        mean_target = float(np.mean([targets[kind] for kind in one_voxel]))
        removal = _raised(removal, "everything", mean_share, mean_target)
    kept = min(max(mean_share(removal), 0.001), 1)
    kinds = {kind: round(sites.share(removal), 3) for kind, sites in planted.items()}
    return removal, DetailKept(asked, round(kept, 3), round(kept ** (-1 / 3), 2), kinds)


def _raised(removal: Removal, name: str, share: Callable[[Removal], float], to: float) -> Removal:
    """`removal` with the least amount of this `name` at which the `share` comes up `to` a value."""
    if share(removal := removal.giving_back(**{name: 0})) >= to:
        return removal
    low = 0.0
    high = _MAX_AMOUNT
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if share(removal.giving_back(**{name: middle})) >= to:
            high = middle
        else:
            low = middle
    return removal.giving_back(**{name: high})


def plant_changes(
    sampler: Sampler, probe: Probe, before: Residual, removal: Removal, settings: ResolvedSettings
) -> dict[str, Planted]:
    """Change a lattice of voxels in the probed slices; in a small scan, several in turn."""
    rng = np.random.default_rng([settings.seed, 5])
    shapes = _Shapes(probe, removal, rng)
    sites_a_lattice = probe.white_matter.sum() / _SPACING**2
    lattices = min(math.ceil(settings.recipe.planted_sites / sites_a_lattice), _SPACING)
    found: dict[str, list[Planted]] = {kind: [] for kind in shapes.kinds}
    for lattice in range(lattices):
        signs = _signs(probe, shapes.kinds, lattice, rng)
        changes = {kind: shapes.planted(kind, signs[kind]) for kind in shapes.kinds}
        all_kinds = np.zeros_like(probe.y)
        for kind, (change, _) in changes.items():
            slices, rows, columns = np.argwhere(probe.tissue)[signs[kind] != 0].T
            all_kinds[slices, :, rows, columns] += change.T
        after = denoise_changed(sampler, probe, all_kinds).residual(removal)
        for kind, (change, reading) in changes.items():
            sites = signs[kind] != 0
            found[kind].append(Planted(change, reading, before.at(sites), after.at(sites)))
    joined = {kind: _joined(parts) for kind, parts in found.items()}
    return {kind: each for kind, each in joined.items() if np.vdot(each.change, each.reading) > 0}


def _signs(
    probe: Probe, kinds: list[str], lattice: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """For each kind, ±1 for each sample of the tissue in which it is planted, and else 0."""
    shape = probe.tissue.shape
    one_voxel = [kind for kind in kinds if kind in _ONE_VOXEL]
    slices, rows, columns = np.ogrid[: shape[0], : shape[1], : shape[2]]
    sites = ((rows + slices) % _SPACING == 0) & ((columns + slices + lattice) % _SPACING == 0)
    signs = (rng.choice(_SIGNS, shape) * sites)[probe.tissue] * probe.white_matter
    chosen = rng.integers(len(one_voxel), size=shape)[probe.tissue]
    found = {kind: signs * (chosen == number) for number, kind in enumerate(one_voxel)}
    if "crossing" in kinds:
        cell_row, row = divmod(rows + lattice, _CROSSING_WIDTH + 2)
        cell_column, column = divmod(columns + lattice, _CROSSING_WIDTH + 2)
        inside = (row < _CROSSING_WIDTH) & (column < _CROSSING_WIDTH)
        of_cells = rng.choice(_SIGNS, shape)[slices // SLAB, cell_row, cell_column]
        found["crossing"] = (of_cells * inside)[probe.tissue]
    return found


class _Shapes:
    """The changes of each kind that a scan can show.

    A change of the tensor is linear in the signal's logarithm. Each is shaped by the voxel's
    surroundings, so that it owes little to the voxel's own noise.
    """

    def __init__(self, probe: Probe, removal: Removal, rng: np.random.Generator) -> None:
        self._probe = probe
        self._rng = rng
        patterns = self._patterns = removal.patterns
        self._signal = probe.samples(probe.surroundings)
        self._b0 = probe.scan.stack.groups[0]
        self._typical = group_means(self._signal, probe.scan.stack)[:, None]
        crossing = patterns.crossing[:ORDER_4_PATTERNS]
        self._crossing = crossing.T @ crossing @ rng.choice(_SIGNS, crossing.shape[1])
        self._crossing /= _norm(self._crossing)
        has_fibres = removal.fibre_energy >= MIN_CONTRAST
        shown = {
            "diffusivity": True,
            "direction": has_fibres and len(patterns.tensor) > 1,
            "anisotropy": has_fibres,
            "crossing": has_fibres and len(crossing) > 0,
        }
        self.kinds = [kind for kind in SIZES if shown[kind]]

    def planted(self, kind: str, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (volume, site) change where there are `signs`, and how a map reads it."""
        sites = signs != 0
        coherence = self._probe.scan.coherence
        shape, reading = self._of_size_1(kind, sites)
        factors = signs[sites]
        if kind in _ONE_VOXEL and coherence < 1:
            # What aligning cannot put back in its place differs from volume to volume.
            astray = (1 - coherence**2) ** 0.5 * self._rng.choice(_SIGNS, shape.shape)
            factors = factors * (coherence + astray)
        return SIZES[kind] * factors * shape, factors * reading * self._probe.white_matter[sites]

    def _of_size_1(self, kind: str, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        signal = self._signal[:, sites]
        tensor = self._patterns.tensor
        if kind == "diffusivity":
            if len(self._patterns.decay) == 1:  # one b-value shows it as a change of brightness
                return signal, signal
            change = signal * (np.log(signal) - np.log(signal[self._b0]).mean(0))
            reading = _across(change, signal)  # MD is blind to brightness
            return change, reading / (dot_over_volumes(reading, reading) + 1)
        own = tensor @ (self._typical * np.log(signal))
        if kind == "anisotropy":
            shape = tensor.T @ own
        elif kind == "direction":  # fibres turn as they do on the way to a voxel nearby
            slices, rows, columns = np.argwhere(self._probe.tissue)[sites].T
            nearby = self._probe.surroundings[
                slices, :, (rows - 2).clip(0), (columns - 2).clip(0)
            ].T
            turn = _across(tensor @ (self._typical * np.log(nearby)), own)
            shape = tensor.T @ (turn * _norm(own) / _norm(turn))
        else:
            shape = self._crossing[:, None] * _norm(own)
        change = shape * signal / self._typical
        return change, change


def _norm(samples: np.ndarray) -> np.ndarray:
    return np.sqrt(dot_over_volumes(samples, samples) + 1e-12)


def _across(samples: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`samples`, less each voxel's part along its `other` samples."""
    overlap = dot_over_volumes(samples, other) / (dot_over_volumes(other, other) + 1e-12)
    return samples - overlap * other


def _joined(parts: list[Planted]) -> Planted:
    change, reading, before, after = zip(*parts, strict=True)
    return Planted(np.hstack(change), np.hstack(reading), *map(side_by_side, (before, after)))

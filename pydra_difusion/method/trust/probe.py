"""Probing a frozen model: how its estimate of a few slices answers to small changes of them.

Images are (volume, row, column) and samples are (volume, voxel), all in units of the noise.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import ndimage

from pydra_difusion.method.noise.synthesis import NoiseField
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.scan.gradients import contrast_of
from pydra_difusion.support.machine import Workers

NOISE_STEP = 0.25  # of σ: small enough for a linear answer, and far above bfloat16's rounding
_PROBED_VOXELS, _FEWEST_SLICES, _MOST_SLICES = 16_000, 4, 8
_MOST_VALUES = 2_000_000  # that are kept of one slice, so that a probe stays small beside its scan
_FEWEST_ROWS = 24
_POOLED_VOLUMES = 16  # over which the correlation of neighbours is averaged

Made = TypeVar("Made")
#: Some slices, and a band of their rows: an index into a (slice, row, column) map.
Part = tuple[np.ndarray, slice]


class Estimate(NamedTuple):
    """One slice, what the model made of it, and the step at which its chain stopped."""

    place: int
    y: np.ndarray
    out: np.ndarray
    stopping_step: int


class Sampler(Protocol):
    """A frozen model and the scan that it reads."""

    scan: PreparedScan
    workers: Workers
    #: The share of its residual that is to be removed.
    strength: float
    #: Whether it is an estimator of least error, which shrinks the directional contrast.
    shrinks_contrast: bool

    def estimates(self, then: Callable[[Estimate], Made]) -> Iterator[Made]:
        """What is `then` made of each slice in turn, given only once that may be overwritten."""

    def rerun(
        self,
        place: int,
        change: np.ndarray | None = None,
        around: np.ndarray | None = None,
        air: bool = True,
    ) -> np.ndarray:
        """The estimate of a slice with `change` added, and `around` added either side of it.

        Without `air`, it need be right only in and near the tissue.
        """


class Probe(NamedTuple):
    """A part of the scan as (slice, volume, row, column), and the model's answer to added noise."""

    part: Part
    tissue: np.ndarray  # (slice, row, column)
    anisotropic: np.ndarray  # likewise: the third of it with most contrast
    y: np.ndarray
    out: np.ndarray
    noise: np.ndarray  # (volume, voxel of tissue), like the scan's own
    out_with_noise: np.ndarray  # likewise, once NOISE_STEP times that is added to y

    def samples(self, images: np.ndarray) -> np.ndarray:
        """The (volume, voxel) values of `images` in the tissue."""
        return in_mask(images, self.tissue)


class Independence(NamedTuple):
    """To how many independent ones the noise that is left amounts, and of how many."""

    volumes: float
    of_volumes: int
    voxels: int
    of_voxels: int


def in_mask(images: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The (volume, voxel) values of `images` in a (slice, row, column) `mask`."""
    return images.swapaxes(0, 1)[:, mask]


def anisotropic_mask(
    slices: np.ndarray, tissue: np.ndarray, shells: list[np.ndarray]
) -> np.ndarray:
    """The third of the tissue with most contrast, in (slice, volume, row, column) images.

    Each voxel is judged by a ring of others two away, so that its own noise has no say.
    """
    energy = np.stack([(contrast_of(y, shells) ** 2).sum(0) for y in slices]) * tissue
    ring = np.pad(np.zeros((1, 3, 3)), ((0, 0), (1, 1), (1, 1)), constant_values=1)
    around = ndimage.correlate(energy, ring, mode="constant")
    return tissue & (around >= np.quantile(around[tissue], 2 / 3))


def probed_part(scan: PreparedScan) -> Part:
    """A few slices that stand for the scan, spread as its tissue is; of large ones, a band."""
    stack, richest = scan.stack, scan.stack.tissue.sum((1, 2)).max()
    wanted = np.clip(round(_PROBED_VOXELS / richest) + 1, _FEWEST_SLICES, _MOST_SLICES)
    slices, (rows, columns) = stack.richest_slices(int(wanted)), stack.shape[1:]
    height = min(rows, max(_FEWEST_ROWS, _MOST_VALUES // (len(stack.volumes) * columns)))
    top = np.convolve(stack.tissue[slices].sum((0, 2)), np.ones(height), "valid").argmax()
    return slices, slice(top, top + height)


def noise_field(sampler: Sampler, seed: Sequence[int], remembered: int = 0) -> NoiseField:
    """Noise like the scan's own. Work that goes slice by slice has a few `remembered`."""
    stack = sampler.scan.stack
    return NoiseField(sampler.scan.noise, (len(stack.volumes), *stack.shape[1:]), seed, remembered)


def probe_with_noise(sampler: Sampler, seed: int) -> Probe:
    """Denoise a few slices as they are, and again with a little more noise."""
    scan, (slices, rows) = sampler.scan, probed_part(sampler.scan)
    with_noise = partial(_with_noise, sampler, noise_field(sampler, [seed]), rows)
    y, out, noise, noisier = zip(*sampler.workers.map(with_noise, slices.tolist()), strict=True)
    tissue, raw = scan.stack.tissue[slices, rows], np.stack(y)
    anisotropic = anisotropic_mask(raw, tissue, scan.stack.shells)
    answers = np.stack(out), np.hstack(noise), np.hstack(noisier)
    return Probe((slices, rows), tissue, anisotropic, raw, *answers)


def count_independent(scan: PreparedScan, probe: Probe, left: np.ndarray) -> Independence:
    """Satterthwaite's degrees of freedom, n² / Σρ², of the (volume, voxel) noise that is `left`.

    Between slices only the scan's own correlation is counted, so that of voxels errs high.
    """
    left = left / np.sqrt((left**2).sum(1, keepdims=True)).clip(1e-12)
    volumes, in_plane = len(left) ** 2 / float(((left @ left.T) ** 2).sum()), 1.0
    pooled = left[:: -(-len(left) // _POOLED_VOLUMES)]
    images = np.zeros((len(pooled), *probe.tissue.shape), np.float32)
    images[:, probe.tissue] = pooled
    for along in (images, images.swapaxes(2, 3)):
        lagged = (np.einsum("vsij,vsij", along[:, :, n:], along[:, :, :-n]) for n in (1, 2, 3))
        in_plane *= 1 + 2 * sum(float(product / len(pooled)) ** 2 for product in lagged)
    tissue = int(scan.stack.tissue.sum())
    voxels = tissue / in_plane / (1 + 2 * scan.noise.slice_correlation**2)
    return Independence(round(volumes, 1), len(left), round(voxels), tissue)


def _with_noise(
    sampler: Sampler, field: NoiseField, rows: slice, place: int
) -> tuple[np.ndarray, ...]:
    scan, around = sampler.scan, None
    y, out = scan.read(place)[:, rows].copy(), sampler.rerun(place, air=False)[:, rows].copy()
    own = field(place)
    if scan.noise.slice_correlation:
        around = NOISE_STEP * np.stack([field(place - 1), field(place + 1)])
    tissue = scan.stack.tissue[place, rows]
    noise = own[:, rows][:, tissue]
    own *= NOISE_STEP
    return y, out, noise, sampler.rerun(place, own, around, air=False)[:, rows][:, tissue]

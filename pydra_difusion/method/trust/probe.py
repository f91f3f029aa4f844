"""Probing a frozen model: how its estimate of a few slices answers to small changes of them.

Images are (volume, row, column) and samples are (volume, voxel), all in units of the noise.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import attrs
import numpy as np

from pydra_difusion.method.noise.model import REACH
from pydra_difusion.method.noise.synthesis import NoiseField, draw_by_slice
from pydra_difusion.method.prepare.blurring import blur, blur_matrix
from pydra_difusion.method.prepare.crops import Window, neighbours, window_around
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.trust.patterns import Patterns, find_patterns
from pydra_difusion.method.trust.removal import (
    SMOOTHING,
    Removal,
    Residual,
    samples_in,
    side_by_side,
    smooth_across,
)
from pydra_difusion.scan.gradients import contrast_of
from pydra_difusion.support.machine import Workers

NOISE_STEP = 0.25  # of σ: small enough for a linear answer, and far above bfloat16's rounding
SLAB = 3  # slices that are probed together, so that a change can be as thick as it is wide
_PROBED_VOXELS = 10_000  # of tissue; two slabs with fewer are joined by a third
_MAX_VALUES = 700_000  # that are kept of one slice, so that a probe stays small beside its scan
_MIN_ROWS = 24
_MIN_SIGNAL = 0.3  # times σ, so that it has a logarithm
_UNUSUAL = 0.4  # by this share, the attenuation of fluid, fat and air differs from the tissue's
_WHITE_MATTER = 0.2  # the mean deviation of the ADC over its mean, at an FA of about 0.35
_POOLED_VOLUMES = 16  # over which the correlation of neighbours is averaged

Result = TypeVar("Result")
#: Some slices, and a band of their rows: an index into a (slice, row, column) map.
Part = tuple[np.ndarray, slice]


class Estimate(NamedTuple):
    """One slice, what the model made of it, and the step at which its chain stopped."""

    slice_index: int
    y: np.ndarray
    out: np.ndarray
    stopping_step: int


class Sampler(Protocol):
    """A frozen model and the scan that it reads."""

    scan: PreparedScan
    workers: Workers
    #: The share of its residual that is to be removed.
    strength: float

    def estimates(self, fn: Callable[[Estimate], Result]) -> Iterator[Result]:
        """Yield `fn(estimate)` for each slice, and only once that slice may be overwritten."""

    def rerun(
        self,
        slice_index: int,
        change: np.ndarray | None = None,
        around: np.ndarray | None = None,
        window: Window = (),
    ) -> np.ndarray:
        """The estimate of a slice with `change` added, and `around` added either side of it.

        It need be right only well inside the `window`.
        """


@attrs.frozen(eq=False, slots=False)
class Probe:
    """A `part` of a scan and the model's estimate of it, as (slice, volume, row, column)."""

    scan: PreparedScan
    workers: Workers
    part: Part
    window: Window  # around its tissue, beyond which nothing was denoised
    y: np.ndarray
    out: np.ndarray
    added: np.ndarray = np.zeros(())  # to the scan, which `y` includes

    @property
    def tissue(self) -> np.ndarray:
        """Its (slice, row, column) mask."""
        return self.scan.stack.tissue[self.part]

    @property
    def places(self) -> tuple[np.ndarray, ...]:
        """The slice, the row and the column of each sample, in the scan."""
        slices, rows, columns = self.tissue.nonzero()
        return self.part[0][slices], self.part[1].start + rows, columns

    @cached_property
    def surroundings(self) -> np.ndarray:
        """The estimate, smoothed a little and kept above 0."""
        smooth = blur(self.out, 0.7)
        return np.maximum(smooth, _MIN_SIGNAL, out=smooth)

    @cached_property
    def white_matter(self) -> np.ndarray:
        """Which samples are anisotropic; if few are, the tenth that is most so."""
        stack = self.scan.stack
        logs = np.log(self.samples(self.surroundings))
        attenuation = (logs[stack.groups[0]].mean(0) - logs).clip(0).sum(0)
        contrast = abs(contrast_of(logs, stack.shells)).sum(0)
        anisotropy = contrast / (attenuation + 1e-6)
        usual = np.median(attenuation[logs.mean(0) >= np.median(logs.mean(0))])
        anisotropy[abs(attenuation - usual) > _UNUSUAL * usual] = 0
        return anisotropy >= min(_WHITE_MATTER, np.quantile(anisotropy, 0.9))

    @cached_property
    def estimate(self) -> np.ndarray:
        """The samples of `out`."""
        return self.samples(self.out)

    def samples(self, images: np.ndarray) -> np.ndarray:
        """The (volume, voxel) values of `images` in the tissue."""
        return in_mask(images, self.tissue)

    def patterns(self) -> Patterns:
        """Those in which the scan's signal can change."""
        impulse = np.zeros((4 * REACH + 1,) * 2, np.float32)
        impulse[2 * REACH, 2 * REACH] = 1
        overlap = blur(blur(impulse, SMOOTHING), SMOOTHING)[REACH:-REACH, REACH:-REACH]
        noise_variance = max((overlap * self.scan.noise.autocorrelation).sum(), overlap.max())
        slices = self.part[0]
        across = blur_matrix(self.scan.stack.shape[0], SMOOTHING)[slices][:, slices]
        across = across / np.linalg.norm(across, axis=1, keepdims=True)  # which keeps that variance
        smoothed = self.samples(np.tensordot(across, blur(self.y, SMOOTHING), 1))
        return find_patterns(self.scan.stack, smoothed, noise_variance)

    def residual(self, removal: Removal) -> Residual:
        """Its residual, as samples of the tissue."""
        slices = zip(self.part[0].tolist(), self.y, self.out, strict=True)
        in_plane = self.workers.map(lambda each: removal.residual(*each), slices)
        smoothed = smooth_across(in_plane, self.scan.stack.shape[0])
        return side_by_side(map(Residual.at, smoothed, self.tissue))


class Independence(NamedTuple):
    """To how many independent ones the noise that is left amounts, and of how many."""

    volumes: float
    of_volumes: int
    voxels: int
    of_voxels: int


def in_mask(images: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The (volume, voxel) values of `images` in a (slice, row, column) `mask`."""
    return np.hstack(list(map(samples_in, images, mask)))


def probed_part(scan: PreparedScan) -> Part:
    """A few slabs that stand for the scan, spread as its tissue is; of large slices, a band."""
    stack = scan.stack
    (count, rows, columns) = scan.stack.shape
    slabs = 2 if 2 * SLAB * stack.tissue.sum((1, 2)).max() >= _PROBED_VOXELS else 3
    firsts = (stack.richest_slices(slabs) - 1).clip(0, max(count - SLAB, 0))
    slices = np.unique(firsts[:, None] + np.arange(min(SLAB, count)))
    height = min(rows, max(_MIN_ROWS, _MAX_VALUES // (len(stack.volumes) * columns)))
    top = np.convolve(stack.tissue[slices].sum((0, 2)), np.ones(height), "valid").argmax()
    return slices, slice(top, top + height)


def noise_field(scan: PreparedScan, seed: Sequence[int], remembered: int = 0) -> NoiseField:
    """Noise like the scan's own. Work that goes slice by slice has a few `remembered`."""
    stack = scan.stack
    return draw_by_slice(scan.noise, (len(stack.volumes), *stack.shape[1:]), seed, remembered)


def probe_slices(sampler: Sampler) -> Probe:
    """Denoise a few slices as they are."""
    slices, rows = part = probed_part(sampler.scan)
    y = np.stack([sampler.scan.read(index)[:, rows] for index in slices])
    probed = np.zeros_like(sampler.scan.stack.tissue)
    probed[part] = sampler.scan.stack.tissue[part]
    window = window_around(probed)

    def rerun(index: int) -> np.ndarray:
        return sampler.rerun(index, window=window)[:, rows].copy()

    out = np.stack(list(sampler.workers.map(rerun, slices.tolist())))
    return Probe(sampler.scan, sampler.workers, part, window, y, out)


def denoise_changed(sampler: Sampler, probe: Probe, change: np.ndarray) -> Probe:
    """Denoise the probed slices again, with a (slice, volume, row, column) `change` added."""
    (slices, rows) = probe.part
    shape = probe.scan.stack.shape

    def rerun(index: int) -> np.ndarray:
        added = np.zeros((3, change.shape[1], *shape[1:]), np.float32)
        for images, wanted in zip(added, (index, *neighbours(index, shape[0])), strict=True):
            images[:, rows] = change[slices == wanted].sum(0)
        return sampler.rerun(index, added[0], added[1:], probe.window)[:, rows].copy()

    out = np.stack(list(sampler.workers.map(rerun, slices.tolist())))
    return attrs.evolve(probe, y=probe.y + change, out=out, added=change)


def probe_with_noise(sampler: Sampler, probe: Probe, seed: int) -> Probe:
    """Denoise the probed slices again, with `NOISE_STEP` times noise like their own added."""
    (slices, rows) = probe.part
    field = noise_field(probe.scan, [seed])

    def of_slice(position: int) -> np.ndarray:
        index = slices[position]
        variance = probe.scan.relative_variance(probe.out[position], (index, rows))
        return NOISE_STEP * np.sqrt(variance) * field(index)[:, rows]

    noise = np.stack(list(sampler.workers.map(of_slice, range(len(slices)))))
    return denoise_changed(sampler, probe, noise)


def count_independent(probe: Probe, left: np.ndarray) -> Independence:
    """Satterthwaite's degrees of freedom, n² / Σρ², of the (volume, voxel) noise that is `left`.

    Between slices only the scan's own correlation is counted, so that of voxels errs high.
    """
    left = left / np.sqrt((left**2).sum(1, keepdims=True)).clip(1e-12)
    volumes = len(left) ** 2 / float(((left @ left.T) ** 2).sum())
    in_plane = 1.0
    pooled = left[:: -(-len(left) // _POOLED_VOLUMES)]
    images = np.zeros((len(pooled), *probe.tissue.shape), np.float32)
    images[:, probe.tissue] = pooled
    for along in (images, images.swapaxes(2, 3)):
        lagged = (np.einsum("vsij,vsij", along[:, :, n:], along[:, :, :-n]) for n in (1, 2, 3))
        in_plane *= 1 + 2 * sum(float(product / len(pooled)) ** 2 for product in lagged)
    tissue = int(probe.scan.stack.tissue.sum())
    voxels = tissue / in_plane / (1 + 2 * probe.scan.noise.slice_correlation**2)
    return Independence(round(volumes, 1), len(left), round(voxels), tissue)

"""Local PCA: what the weakest eigenvectors over volumes hold, in small patches of two slices.

The eigenvectors are learnt from other values than those that are read, so choosing the weakest
does not bias the reading, whatever the noise's correlation and however few the volumes. Much of
what anatomy remains is alike in the two slices, and cancels in their difference.
"""

import math
from typing import NamedTuple

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from pydra_difusion.method.noise.model import LAGS, REACH, gaussian_sigma
from pydra_difusion.method.prepare.stack import Stack, evenly_spaced
from pydra_difusion.support.machine import Workers

# Chosen for accuracy against cost on the simulated phantoms.
PATCH, _STRIDE = 6, 4  # voxels
MAX_VOLUMES = 32  # in one PCA
_SLICES = 6  # two to read, and four to learn from
_MANY_SLICES = 10  # with fewer, a median over slices cannot outvote those that a spike spoilt
_ENOUGH_PAIRS = 10  # of slices
_THICK_SCAN = 48  # slices; from there on, only a quarter of the patches of air is read
_MANY_VOLUMES = 12  # with fewer, the eigenvectors next to the tail hold signal
_TINY = 1e-300

Fold = tuple[np.ndarray, np.ndarray]


class PatchStatistics(NamedTuple):
    """Of the PCA tail, each as (pair of slices, patch row, patch column, ...)."""

    tissue: np.ndarray  # the fraction of the patch that is tissue
    background: np.ndarray  # likewise
    regular: np.ndarray  # whether it is read even with no tissue; these are a fair sample of all
    sigma: np.ndarray  # before the magnitude was taken; 0 where nothing could be read
    fine_sigma: np.ndarray  # the same from the finest scale alone, as if the noise were white
    finer_sigma: np.ndarray  # the same from second differences, which keep still less anatomy
    shared: np.ndarray  # the covariance of the two slices, over the variance that they do not share
    fine_correlation: np.ndarray  # between the two slices, at the finest scale
    kurtosis: np.ndarray
    next_over_tail: np.ndarray  # the energy of the next weakest eigenvectors, over the tail's
    autocorrelation: np.ndarray  # (7, 7)


@attrs.frozen(eq=False)
class LocalPca:
    """Reads a scan whose volumes have these noise `levels`, and a magnitude from these `coils`."""

    stack: Stack
    background: np.ndarray
    levels: np.ndarray
    coils: float

    @property
    def slice_stride(self) -> int:
        """The distance between two pairs of slices. A thick scan has patches to spare."""
        return min(max(self.stack.shape[0] // _ENOUGH_PAIRS, 2), _SLICES)

    @property
    def pairs(self) -> np.ndarray:
        """(pair, 2) indices of slices. A lone slice is paired with itself."""
        last = self.stack.shape[0] - 1
        stride = self.slice_stride
        starts = np.unique(np.arange(0, last + stride - 1, stride).clip(0, max(last - 1, 0)))
        return np.c_[starts, np.minimum(starts + 1, last)]

    @property
    def tail(self) -> int:
        """How many eigenvectors are read: the weakest quarter."""
        return max(1, min(len(self.stack.volumes), MAX_VOLUMES) // 4)

    def read(self, workers: Workers) -> PatchStatistics:
        """The statistics of every patch."""
        return PatchStatistics(
            *map(np.stack, zip(*workers.map(self._read, self.pairs), strict=True))
        )

    def smooth_map(self, values: np.ndarray, tissue: np.ndarray) -> np.ndarray:
        """The patches' `values` at every voxel. Where one is 0, the nearest other stands in."""
        grid = ndimage.median_filter(fill_from_nearest(values, values == 0), 3, mode="nearest")
        grid = ndimage.gaussian_filter(grid, 0.7, mode="nearest").clip(
            np.median(values[tissue]) / 5
        )
        in_plane = (np.arange(n) * _STRIDE + (PATCH - 1) / 2 for n in grid.shape[1:])
        for size, known in zip(self.stack.shape, [self.pairs.mean(1), *in_plane], strict=True):
            weights = [np.interp(np.arange(size), known, one) for one in np.eye(len(known))]
            grid = np.tensordot(grid, weights, (0, 0))
        return grid

    def _read(self, pair: np.ndarray) -> PatchStatistics:
        stack = self.stack
        first = max(min(pair[0] - 2, stack.shape[0] - _SLICES), 0)
        others = np.setdiff1d(range(first, min(first + _SLICES, stack.shape[0])), pair)
        valid = as_patches(stack.valid[pair].all(0))
        readable = valid.mean((2, 3)) > 0.5
        shares = [as_patches(m[pair].all(0)).mean((2, 3)) for m in (stack.tissue, self.background)]
        step = 2 if stack.shape[0] >= _THICK_SCAN else 1
        regular = (np.indices(readable.shape) % step == pair[0] // self.slice_stride % step).all(0)
        readable &= regular | (shares[0] > 0)
        valid = valid[readable][:, None, None]
        values = self._values([*pair, *others]).astype(float)
        own, teachers = (as_patches(part)[readable] for part in np.split(values, [2], 1))
        fields = [*shares, regular]
        for statistic in self._statistics(own * valid, teachers, valid):
            fields.append(np.zeros(readable.shape + statistic.shape[1:]))
            fields[-1][readable] = statistic
        return PatchStatistics(*fields)

    def _values(self, slices: list[int]) -> np.ndarray:
        """(volume, slice, row, column), at level 1, of volumes that are spread through the scan.

        Those with a dropout in the first two `slices` are left out, as long as half remain.
        Any other dropout is scaled back up, or the eigenvectors would follow it, not the anatomy.
        """
        stack = self.stack
        volumes = stack.volumes
        sound = volumes[~stack.dropped[volumes][:, slices[:2]].any(1)]
        volumes = sound if 2 * len(sound) > len(volumes) + 1 else volumes
        volumes = evenly_spaced(volumes, MAX_VOLUMES)
        values = np.stack([stack.read(z, volumes) * stack.valid[z] for z in slices], 1)
        scale = self.levels[volumes, None] * stack.signal_kept[volumes][:, slices]
        return values / scale[..., None, None]

    def _statistics(self, pair: np.ndarray, others: np.ndarray, valid: np.ndarray) -> tuple:
        """The fields from `sigma` on, of (patch, volume, slice, row, column) values."""
        vectors, components = _weakest(self._folds(pair, others, valid), 2 * self.tail)
        if self.stack.shape[0] == 1:  # nothing cancels, and nothing is shared
            components[:, :, 0] *= np.sqrt(2)
            components[:, :, 1] = 0
        tail, following = np.split(components, 2, 1)
        noise = _slice_difference(tail)
        count = _sum(valid) * self.tail
        energy = _sum(noise**2).clip(_TINY)
        fine, fine_std = _finer(tail, holes := np.where(valid, 0, np.nan))
        finer_std = _finer(fine / 1.5, checkerboard(holes))[1]
        sigma = std = np.sqrt(energy / count)
        if self.stack.is_magnitude:
            means = pair.mean(2).sum((2, 3)) / _sum(valid)[:, None]
            weights = (vectors[..., : self.tail] ** 2).mean(2)
            sigma = gaussian_sigma(std, means, weights, self.coils)
        return (
            sigma * (energy > _TINY),
            fine_std * sigma / std,
            finer_std * sigma / std,
            _sum(tail[:, :, 0] * tail[:, :, 1]) / energy,
            2 * _sum(fine[:, :, 0] * fine[:, :, 1]) / _sum(fine**2).clip(_TINY),
            count * _sum((noise**2 / energy[:, None, None, None]) ** 2),
            _sum(_slice_difference(following) ** 2) / energy * (pair.shape[1] >= _MANY_VOLUMES),
            _lagged_products(noise) / energy[:, None, None],
        )

    def _folds(self, pair: np.ndarray, others: np.ndarray, valid: np.ndarray) -> list[Fold]:
        """The `pair` in parts, each with values to learn from whose noise is independent of it.

        A thin scan learns from the patch itself as well: its parts that are even and odd under a
        half turn are independent, whatever the noise's correlation.
        """
        if self.stack.shape[0] >= _MANY_SLICES:
            return [(pair, others)]
        odd = (pair - pair[..., ::-1, ::-1]) / 2 * (valid & valid[..., ::-1, ::-1])
        mean = pair.mean((3, 4), keepdims=True) * valid
        teachers = (np.concatenate([own, others], 2) for own in (pair - odd, odd + mean))
        return list(zip((odd, pair - odd), teachers, strict=True))


def fill_from_nearest(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """`values`, with the nearest other one in the place of each that is `missing`."""
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


def as_patches(array: np.ndarray) -> np.ndarray:
    """(..., row, column) as (patch row, patch column, ..., row, column)."""
    view = sliding_window_view(array, (PATCH, PATCH), (-2, -1))[..., ::_STRIDE, ::_STRIDE, :, :]
    return np.moveaxis(view, (-4, -3), (0, 1))


def checkerboard(images: np.ndarray, lag: int = 1) -> np.ndarray:
    """The mixed difference across each square of side `lag`; at 1, the finest spatial scale.

    White noise keeps its variance in it, and anatomy loses nearly all of its own.
    """
    rows = images[..., lag:, :] - images[..., :-lag, :]
    return (rows[..., lag:] - rows[..., :-lag]) / 2


def _finer(pair: np.ndarray, holes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The checkerboard of a pair where no NaN of `holes` enters it, and the std of its noise."""
    whole = checkerboard(holes) == 0
    fine = checkerboard(pair) * whole
    count = _sum(whole).clip(1) * pair.shape[1]
    return fine, np.sqrt(_sum(_slice_difference(fine) ** 2) / count)


def _weakest(folds: list[Fold], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The weakest `count` eigenvectors over volumes, and the folds' sum projected on them."""
    projected = []
    for part, teacher in folds:
        samples = _flat(teacher)
        vectors = np.linalg.eigh(samples @ samples.swapaxes(1, 2))[1][..., :count]
        projected.append(vectors.swapaxes(1, 2) @ _flat(part))
    return vectors, np.sum(projected, 0).reshape(len(part), count, *part.shape[2:])


def _flat(values: np.ndarray) -> np.ndarray:
    """(patch, volume, ...) values as (patch, volume, sample). There may be no patch."""
    return values.reshape(*values.shape[:2], math.prod(values.shape[2:]))


def _lagged_products(images: np.ndarray) -> np.ndarray:
    """Each patch's sum of products at each lag, as if the patch had no edges."""
    size = (PATCH + REACH,) * 2
    overlap = 1 - abs(LAGS) / PATCH
    sums = np.fft.irfft2((abs(np.fft.rfft2(images, size)) ** 2).sum(1), size)
    return sums[:, LAGS[:, None], LAGS] / np.outer(overlap, overlap)


def _slice_difference(pair: np.ndarray) -> np.ndarray:
    return (pair[:, :, 0] - pair[:, :, 1]) / np.sqrt(2)


def _sum(values: np.ndarray) -> np.ndarray:
    return values.sum(tuple(range(1, values.ndim)))

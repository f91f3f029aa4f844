"""Each volume's motion and eddy distortion: measuring it, undoing it, and putting it back.

Each volume is registered to the mean of the volumes of its b-value by Gauss-Newton steps. Part of
what that finds is only the contrast of the fibres, so it is used only if it makes the series
simpler: aligning keeps the noise as it is, so any fall in the series' entropy is signal.

A motion is (axis, 4): along each axis, a shift in voxels and its slope along the three axes, about
the centre of the grid. That covers rotation, and the shear and stretch of eddy currents. It is
carried out one axis at a time by periodic sinc interpolation. That is orthogonal, so it leaves the
noise as it was, and can be undone exactly.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy import fft, ndimage

from pydra_difusion.method.parallel import Workers
from pydra_difusion.method.prepare.stack import Stack

# Tuned on simulated phantoms that drift, jump and have eddy currents.
_SAMPLES, _MIN_SAMPLES = 6000, 500  # voxels
_SMOOTHING = 0.7  # voxels
_STEPS = 4
_MIN_SLICES = 6  # for motion across them
_MAX_DISPLACEMENT = 6.0  # voxels; a fit beyond this has gone astray
_MIN_SAVING = 0.04  # in the mean log variance of the principal components
_MARGIN = 3  # voxels of padding beyond the largest shift
_NEGLIGIBLE = 0.01  # voxels
_COARSE = (0, 1.0, 1.0)  # the blur, in voxels, that leaves anatomy and a twelfth of the noise


def estimate_motion(stack: Stack, workers: Workers) -> np.ndarray | None:
    """(volume, axis, 4) for the whole series, or None if aligning would gain nothing."""
    around_tissue = stack.valid & ndimage.maximum_filter(stack.tissue, 3)
    if stack.shape[0] >= _MIN_SLICES:
        around_tissue[[0, -1]] = False
    places = np.argwhere(around_tissue).T
    if places.shape[1] < max(_MIN_SAMPLES, 4 * len(stack.volumes)):
        return None
    chosen = np.unique(np.linspace(0, places.shape[1] - 1, _SAMPLES).astype(int))
    registration = _Registration(stack, places[:, chosen], workers)
    registration.improve()
    if registration.rough_saving() < _MIN_SAVING / 2:
        return None
    registration.improve()
    return registration.motion if registration.saving() > _MIN_SAVING else None


def rms_displacement(stack: Stack, motion: np.ndarray) -> np.ndarray:
    """How far each volume's tissue has moved, in voxels."""
    places = np.argwhere(stack.tissue)[:: max(1, int(stack.tissue.sum()) // _SAMPLES)].T
    return np.array([_rms(displacement(each, places, stack.shape)) for each in motion])


class _Registration:
    """The motion found so far, from some (axis, voxel) `places`."""

    def __init__(self, stack: Stack, places: np.ndarray, workers: Workers) -> None:
        self.workers = workers
        self.stack, self.places, self.fill = stack, places, HoleFiller(stack.valid)
        self.motion = np.zeros((len(stack.data), 3, 4))
        self.samples = stack.data[:, *places]
        self.slopes: dict[int, np.ndarray] = {}  # of each volume's reference, as (axis, voxel)
        # Nothing stretches a volume across its slices, and few slices show no motion across them.
        self.free = np.ones((3, 4), bool)
        self.free[0] = self.free[:, 1] = stack.shape[0] >= _MIN_SLICES
        self.free[0, 1] = False
        centred = places - (np.array(stack.shape)[:, None] - 1) / 2
        self.monomials = np.vstack([np.ones(places.shape[1]), centred])

    def improve(self) -> None:
        """Register each volume to the mean of its group, as that is aligned by now."""
        for volumes in (self.stack.volumes[group] for group in self.stack.groups if len(group) > 1):
            mean = np.zeros(self.stack.shape, np.float32)
            for image in self.workers.map(self._interpolated, volumes):
                mean += image / len(volumes)
            self.slopes |= dict.fromkeys(volumes.tolist(), self._slopes(mean))
            design = self._design(_smoothed(mean))
            fitted = np.array(list(self.workers.map(partial(self._fitted, design), volumes)))
            self.motion[volumes] = fitted - fitted.mean(0)

    def saving(self) -> float:
        """By how much aligning lowers the entropy of the series."""

        def aligned(volume: int) -> np.ndarray:
            return align(self._image(volume), self.motion[volume])[*self.places]

        return self._saving(self.workers.map(aligned, self.stack.volumes))

    def rough_saving(self) -> float:
        """The same at a small part of the cost: by whole voxels, and the rest to first order."""
        last = np.array(self.stack.shape)[:, None] - 1

        def aligned(volume: int) -> np.ndarray:
            rest, whole = np.modf(self._displacement(self.motion[volume]))
            stepped = (self.places + whole.astype(int)).clip(0, last)
            return self._image(volume)[*stepped] + (self.slopes.get(volume, 0) * rest).sum(0)

        return self._saving(self.workers.map(aligned, self.stack.volumes.tolist()))

    def _saving(self, aligned: Iterable[np.ndarray]) -> float:
        before, after = (
            np.log(np.linalg.eigvalsh(np.cov(samples)).clip(1e-300)).mean()
            for samples in (self.samples[self.stack.volumes], list(aligned))
        )
        return float(before - after)

    def _image(self, volume: int) -> np.ndarray:
        return self.fill(self.stack.data[volume])

    def _interpolated(self, volume: int) -> np.ndarray:
        image, motion = self._image(volume), self.motion[volume]
        return interpolate(image, motion) if motion.any() else image

    def _displacement(self, motion: np.ndarray) -> np.ndarray:
        return motion @ self.monomials

    def _slopes(self, image: np.ndarray) -> np.ndarray:
        kernel = [-0.5, 0, 0.5]
        return np.array([ndimage.correlate1d(image, kernel, a)[*self.places] for a in range(3)])

    def _design(self, reference: np.ndarray) -> np.ndarray:
        """(voxel, column): the reference itself, a constant, and its change with each parameter."""
        changes = (self._slopes(reference)[:, None] * self.monomials)[self.free]
        unit = abs(reference[*self.places]).mean()
        return np.column_stack([reference[*self.places] / unit, self.monomials[0], *changes / unit])

    def _fitted(self, design: np.ndarray, volume: int) -> np.ndarray:
        """A volume's better motion. Voxels that fit badly, like tracts or dropouts, count less."""
        image, motion = _smoothed(self._image(volume)), self.motion[volume].copy()
        weights = np.ones(len(design))
        for _ in range(_STEPS):
            moved = self.places + self._displacement(motion)
            values = ndimage.map_coordinates(image, moved, float, order=1, mode="nearest")
            weighted = design.T * weights
            solution = np.linalg.lstsq(weighted @ design, weighted @ values, rcond=None)[0]
            if not solution[0] > 0:
                break
            residual = values - design @ solution
            weights = 1 / (1 + (residual / (2 * np.median(abs(residual)) + 1e-100)) ** 2)
            motion[self.free] -= solution[2:] / solution[0]
        astray = not _rms(self._displacement(motion)) < _MAX_DISPLACEMENT
        return np.zeros_like(motion) if astray else motion


def _smoothed(image: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(image, _SMOOTHING, truncate=3)


def _rms(displacements: np.ndarray) -> float:
    return float(np.sqrt((displacements**2).sum(0).mean()))


def displacement(motion: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """How far the anatomy of (axis, voxel) `places` has moved, as (axis, voxel)."""
    return motion[:, :1] + motion[:, 1:] @ (places - (np.array(shape)[:, None] - 1) / 2)


def align(volume: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """A (slice, row, column) volume with its `motion` undone.

    Periodic interpolation would ring where the grid cuts through the head, so the coarse part of
    the image, which holds next to none of its noise, is moved with mirrored edges.
    """
    coarse = ndimage.gaussian_filter(volume, _COARSE, truncate=3)
    return interpolate(coarse, motion) + _move(volume - coarse, motion)


def unalign(residual: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """Noise that was removed from an aligned volume, back in the volume's own place."""
    for axis in reversed(range(3)):
        residual = _stretch(residual, axis, motion[axis, axis + 1], inverse=True)
        residual = _shear(residual, axis, -motion[axis])
    return residual


def interpolate(volume: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """A volume with its `motion` undone, and mirrored at its edges."""
    reach = abs(motion[:, 0]) + abs(motion[:, 1:]) @ np.array(volume.shape) / 2
    margins = [_margin(size, int(far)) for size, far in zip(volume.shape, reach, strict=True)]
    moved = _move(np.pad(volume, [(n, n) for n in margins], "symmetric"), motion)
    return moved[tuple(slice(n, -n) for n in margins)]


class HoleFiller:
    """Gives each voxel that was not measured the value of the nearest that was, in its slice.

    A scanner's mask stands still while the head moves, so its edge must not be moved with it.
    """

    def __init__(self, valid: np.ndarray) -> None:
        self.holes = ~valid
        nearest = ndimage.distance_transform_edt(
            self.holes, (valid.size, 1, 1), return_distances=False, return_indices=True
        )
        self.sources = tuple(nearest[:, self.holes])

    def __call__(self, volume: np.ndarray) -> np.ndarray:
        filled = np.array(volume, np.float32, order="C")
        filled[self.holes] = volume[self.sources]
        return filled


def _margin(size: int, reach: int) -> int:
    """Enough padding on both sides, and a length that the FFT takes quickly if one is near."""
    margins = range(reach + _MARGIN, reach + 3 * _MARGIN)
    return next((n for n in margins if fft.next_fast_len(size + 2 * n) == size + 2 * n), margins[0])


def _move(volume: np.ndarray, motion: np.ndarray) -> np.ndarray:
    for axis in range(3):
        volume = _stretch(_shear(volume, axis, motion[axis]), axis, motion[axis, axis + 1])
    return volume


def _shear(volume: np.ndarray, axis: int, motion: np.ndarray) -> np.ndarray:
    """Each line along `axis`, read at the offset that the other two axes give it."""
    first, second = (
        _along(motion[other + 1] * _centred(volume.shape[other]), other)
        for other in sorted({0, 1, 2} - {axis})
    )
    first = first + motion[0]
    if abs(first).max() + abs(second).max() < _NEGLIGIBLE:
        return volume
    size = volume.shape[axis]
    frequencies = fft.rfftfreq(size)
    frequencies[frequencies == 0.5] = 0  # the highest has no phase to turn
    spectrum = fft.rfft(volume, axis=axis)
    for shift in (first, second):
        spectrum *= np.exp(2j * np.pi * shift * _along(frequencies, axis)).astype(np.complex64)
    return fft.irfft(spectrum, size, axis)


def _stretch(volume: np.ndarray, axis: int, slope: float, inverse: bool = False) -> np.ndarray:
    size = volume.shape[axis]
    if abs(slope) * size / 2 < _NEGLIGIBLE:
        return volume
    distance = ((1 + slope) * _centred(size))[:, None] - _centred(size)
    distance = (distance + size / 2) % size - size / 2
    sinc = np.sinc(distance) / np.sinc(distance / size)
    left, _, right = np.linalg.svd(sinc if size % 2 else sinc * np.cos(np.pi * distance / size))
    matrix = (left @ right).astype(np.float32)  # the nearest orthogonal one
    return np.moveaxis(np.tensordot(matrix.T if inverse else matrix, volume, (1, axis)), 0, axis)


def _centred(size: int) -> np.ndarray:
    return np.arange(size) - (size - 1) / 2


def _along(values: np.ndarray, axis: int) -> np.ndarray:
    return values.reshape([-1 if each == axis else 1 for each in range(3)])

"""Measuring each volume's motion and eddy distortion, and whether it pays to follow them.

Each volume is registered to the mean of the volumes of its b-value by Gauss-Newton steps. Part of
what that finds is only the contrast of the fibres, so it is used only if it makes the series
simpler: aligning keeps the noise as it is, so any fall in the series' entropy is signal.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy import ndimage

from pydra_difusion.method.parallel import Workers
from pydra_difusion.method.prepare.alignment import HoleFiller, align, displacement, interpolate
from pydra_difusion.method.prepare.stack import Stack

_SAMPLES, _FEWEST_SAMPLES = 6000, 500  # voxels
_SMOOTHING = 0.7  # voxels
_STEPS = 4
_FEWEST_SLICES = 6  # for motion across them
_MOST_DISPLACEMENT = 6.0  # voxels; a fit beyond this has gone astray
_LEAST_SAVING = 0.04  # in the mean log variance of the principal components


def estimate_motion(stack: Stack, workers: Workers) -> np.ndarray | None:
    """(volume, axis, 4) for the whole series, or None if aligning would gain nothing."""
    around_tissue = stack.valid & ndimage.maximum_filter(stack.tissue, 3)
    if stack.shape[0] >= _FEWEST_SLICES:
        around_tissue[[0, -1]] = False
    places = np.argwhere(around_tissue).T
    if places.shape[1] < max(_FEWEST_SAMPLES, 4 * len(stack.volumes)):
        return None
    chosen = np.unique(np.linspace(0, places.shape[1] - 1, _SAMPLES).astype(int))
    registration = _Registration(stack, places[:, chosen], workers)
    registration.improve()
    if registration.rough_saving() < _LEAST_SAVING / 2:
        return None
    registration.improve()
    return registration.motion if registration.saving() > _LEAST_SAVING else None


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
        self.free[0] = self.free[:, 1] = stack.shape[0] >= _FEWEST_SLICES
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
        astray = not _rms(self._displacement(motion)) < _MOST_DISPLACEMENT
        return np.zeros_like(motion) if astray else motion


def _smoothed(image: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(image, _SMOOTHING, truncate=3)


def _rms(displacements: np.ndarray) -> float:
    return float(np.sqrt((displacements**2).sum(0).mean()))

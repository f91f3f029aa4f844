"""Measuring each volume's motion and eddy distortion, in the form that `resampling` takes.

Each volume is registered to the mean of the volumes of its b-value by Gauss-Newton steps, from a
few thousand voxels. Part of what that finds is only the contrast of the
fibres. So it is used only if it makes the series simpler: aligning keeps the noise as it is, so any
fall in the series' entropy is signal.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from pydra_difusion.method.prepare.blurring import blur, blur_matrix
from pydra_difusion.method.prepare.resampling import (
    HoleFiller,
    bounding_box,
    interpolate,
    motion_in,
)
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.support.machine import Workers

# Tuned on simulated phantoms that drift, jump and have eddy currents.
_SAMPLES, _MIN_SAMPLES = 6000, 500  # voxels
_SMOOTHING = 0.7  # voxels
_REFERENCE_VOLUMES = 16  # of each b-value
_QUIET = 0.1  # the quantile of the voxels' variances at which one counts half
_ROUNDS, _STEPS = 2, 4
_CONVERGED = 0.01  # voxels, that a step moves
_MIN_SLICES = 6  # for motion across them
_MAX_DISPLACEMENT = 6.0  # voxels; a fit beyond this has gone astray
_TRIAL_SLICES, _CUT = 20, 3  # that are aligned on trial, and of those, not judged at each end
_MIN_SAVING = 0.04  # in the mean log variance of the principal components

#: (axis, offset, 1): a voxel, the next along each axis, and the one before.
_STENCIL = np.c_[np.zeros(3), np.eye(3), -np.eye(3)][..., None]


def estimate_motion(stack: Stack, workers: Workers) -> np.ndarray | None:
    """(volume, axis, 4) for the whole series, or None if aligning would gain nothing."""
    around_tissue = stack.valid & ndimage.maximum_filter(stack.tissue, 3)
    if stack.shape[0] >= _MIN_SLICES:
        around_tissue[[0, -1]] = False
    if around_tissue.sum() < max(_MIN_SAMPLES, 4 * len(stack.volumes)):
        return None
    fill = HoleFiller(stack.valid)
    registration = _Registration(stack, _spread_over(around_tissue), fill, workers)
    for group in stack.groups:
        if len(group) > 1:
            registration.register(stack.volumes[group])
    motion = registration.motion
    return motion if _saving(stack, motion, around_tissue, fill, workers) > _MIN_SAVING else None


def displacement(motion: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """How far the anatomy of (axis, voxel) `places` has moved, as (axis, voxel)."""
    return motion @ _monomials(places, shape)


def rms_displacement(stack: Stack, motion: np.ndarray) -> np.ndarray:
    """How far each volume's tissue has moved, in voxels."""
    places = _spread_over(stack.tissue)
    return np.array([_rms(displacement(each, places, stack.shape)) for each in motion])


class _Registration:
    """The motion found so far, from some (axis, voxel) `places`."""

    def __init__(
        self, stack: Stack, places: np.ndarray, fill: HoleFiller, workers: Workers
    ) -> None:
        self.stack = stack
        self.places = places
        self.fill = fill
        self.workers = workers
        self.monomials = _monomials(places, stack.shape)
        self.motion = np.zeros((len(stack.data), 3, 4))
        # Nothing stretches a volume across its slices, and few slices show no motion across them.
        self.free = np.ones((3, 4), bool)
        self.free[0] = self.free[:, 1] = stack.shape[0] >= _MIN_SLICES
        self.free[0, 1] = False

    def register(self, volumes: np.ndarray) -> None:
        """Register some of `volumes` to their mean as that sharpens, and then the rest to it."""
        spread = np.linspace(0, len(volumes) - 1, _REFERENCE_VOLUMES).round().astype(int)
        first = volumes[np.unique(spread)]
        images = dict(zip(first, self.workers.map(self._smoothed, first), strict=True))
        for _ in range(_ROUNDS):
            self.motion[first] -= self.motion[first].mean(0)
            reference, slopes, trust = self._reference(images)
            design = self._design(reference, slopes)
            fit = partial(self._fit, design, trust, _STEPS, images)
            self.motion[first] = list(self.workers.map(fit, first))
        if len(rest := np.setdiff1d(volumes, first)):
            fit = partial(self._fit, design, trust, _ROUNDS * _STEPS, {})
            self.motion[rest] = list(self.workers.map(fit, rest))
        self.motion[volumes] -= self.motion[volumes].mean(0)

    def _smoothed(self, volume: int) -> np.ndarray:
        image = blur(self.fill(self.stack.data[volume]), _SMOOTHING)
        return np.tensordot(blur_matrix(len(image), _SMOOTHING), image, 1)

    def _reference(self, images: dict[int, np.ndarray]) -> tuple[np.ndarray, ...]:
        """The mean of `images` as aligned so far, its (axis, voxel) slopes, and their weights.

        A voxel counts less where the images differ, or fibres' contrast would be taken for motion.
        """

        def around(volume: int) -> np.ndarray:
            moved = self.places + self.motion[volume] @ self.monomials
            return _sampled(images[volume], moved[:, None] + _STENCIL)

        samples = np.array(list(self.workers.map(around, images)))
        mean = samples.mean(0)
        scales = samples.mean((1, 2), keepdims=True)
        variance = np.var(samples / (abs(scales) + 1e-100), 0).mean(0)
        trust = 1 / (1 + variance / (np.quantile(variance, _QUIET) + 1e-100))
        return mean[0], (mean[1:4] - mean[4:]) / 2, trust

    def _design(self, reference: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """(voxel, column): the reference itself, a constant, and its change with each parameter."""
        changes = (slopes[:, None] * self.monomials)[self.free]
        unit = abs(reference).mean()
        return np.column_stack([reference / unit, self.monomials[0], *changes / unit])

    def _fit(
        self,
        design: np.ndarray,
        trust: np.ndarray,
        steps: int,
        images: dict[int, np.ndarray],
        volume: int,
    ) -> np.ndarray:
        """A volume's better motion. Voxels that fit badly, like tracts or dropouts, count less."""
        image = images[volume] if volume in images else self._smoothed(volume)
        motion = self.motion[volume].copy()
        step = np.zeros((3, 4))
        weights = np.ones(len(design))
        for _ in range(steps):
            values = _sampled(image, self.places + motion @ self.monomials)
            weighted = design.T * (weights * trust)
            solution = np.linalg.lstsq(weighted @ design, weighted @ values, rcond=None)[0]
            if not solution[0] > 0:
                break
            residual = values - design @ solution
            weights = 1 / (1 + (residual / (2 * np.median(abs(residual)) + 1e-100)) ** 2)
            step[self.free] = solution[2:] / solution[0]
            motion -= step
            if _rms(step @ self.monomials) < _CONVERGED:
                break
        astray = not _rms(motion @ self.monomials) < _MAX_DISPLACEMENT
        return np.zeros_like(motion) if astray else motion


def _saving(
    stack: Stack, motion: np.ndarray, where: np.ndarray, fill: HoleFiller, workers: Workers
) -> float:
    """By how much aligning lowers the entropy of the series, in a slab through its tissue."""
    middle = int(stack.richest_slices(1)[0])
    slices = stack.shape[0]
    first = max(min(middle - _TRIAL_SLICES // 2, slices - _TRIAL_SLICES), 0)
    last = min(first + _TRIAL_SLICES, slices)
    slab = (slice(first, last), *bounding_box(where)[1:])
    trusted = where[slab].copy()  # and not what comes in from beyond a cut
    trusted[: _CUT * (first > 0)] = trusted[len(trusted) - _CUT * (last < slices) :] = False
    places = _spread_over(trusted)

    def samples(volume: int) -> tuple[np.ndarray, np.ndarray]:
        image = fill(stack.data[volume], slab)
        aligned = interpolate(image, motion_in(slab, motion[volume], stack.shape))
        return image[*places], aligned[*places]

    before, after = map(_entropy, zip(*workers.map(samples, stack.volumes), strict=True))
    return before - after


def _spread_over(mask: np.ndarray) -> np.ndarray:
    """Some (axis, voxel) places, spread evenly over a `mask`."""
    flat = np.flatnonzero(mask)
    chosen = flat[np.unique(np.linspace(0, len(flat) - 1, _SAMPLES).astype(int))]
    return np.array(np.unravel_index(chosen, mask.shape))


def _monomials(places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.vstack([np.ones(places.shape[1]), places - (np.array(shape)[:, None] - 1) / 2])


def _sampled(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(image, places, float, order=1, mode="nearest")


def _entropy(samples: Sequence[np.ndarray]) -> float:
    return float(np.log(np.linalg.eigvalsh(np.cov(samples)).clip(1e-300)).mean())


def _rms(displacements: np.ndarray) -> float:
    return float(np.sqrt((displacements**2).sum(0).mean()))

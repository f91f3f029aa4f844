"""Measuring each volume's motion and eddy distortion, in the form that `resampling` takes.

Each volume is registered to the mean of the volumes of its b-value. Part of what that finds is only
the contrast of the fibres. So it is used only if it makes the series simpler: aligning keeps the
noise as it is, so any fall in the series' entropy is signal.
"""

from collections.abc import Callable, Sequence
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
from pydra_difusion.method.prepare.stack import Stack, evenly_spaced
from pydra_difusion.method.registration import (
    MIN_LENGTH,
    Registration,
    monomials,
    rms,
    spread_over,
)
from pydra_difusion.support.machine import Workers

# Tuned on simulated phantoms that drift, jump and have eddy currents.
_MIN_SAMPLES = 500  # voxels
_SMOOTHING = 0.7  # voxels
_REFERENCE_VOLUMES = 16  # of each b-value
_QUIET = 0.1  # the quantile of the voxels' variances at which one counts half
_ROUNDS, _STEPS = 2, 4
_MAX_DISPLACEMENT = 6.0  # voxels; a fit beyond this has gone astray
_TRIAL_SLICES, _CUT = 20, 3  # that are aligned on trial, and of those, not judged at each end
_MIN_SAVING = 0.04  # in the mean log variance of the principal components


def estimate_motion(stack: Stack, workers: Workers) -> np.ndarray | None:
    """(volume, axis, 4) for the whole series, or None if aligning would gain nothing."""
    around_tissue = stack.valid & ndimage.maximum_filter(stack.tissue, 3)
    if is_thick := stack.shape[0] >= MIN_LENGTH:
        around_tissue[[0, -1]] = False
    if around_tissue.sum() < max(_MIN_SAMPLES, 4 * len(stack.volumes)):
        return None
    # Nothing stretches a volume across its slices, and few slices show no motion across them.
    free = np.ones((3, 4), bool)
    free[0] = free[:, 1] = is_thick
    free[0, 1] = False
    registration = Registration(around_tissue, np.eye(12).reshape(3, 4, 3, 4)[free])
    fill = HoleFiller(stack.valid)

    def smoothed(volume: int) -> np.ndarray:
        image = blur(fill(stack.data[volume]), _SMOOTHING)
        return np.tensordot(blur_matrix(len(image), _SMOOTHING), image, 1)

    def pays(volumes: np.ndarray) -> bool:
        return _saving(stack, volumes, motion, around_tissue, fill, workers) > _MIN_SAVING

    motion = np.zeros((len(stack.data), 3, 4))
    shells = [stack.volumes[group] for group in stack.groups if len(group) > 1]
    references = [evenly_spaced(volumes, _REFERENCE_VOLUMES) for volumes in shells]
    fits = [_register_to_mean(registration, smoothed, each, motion, workers) for each in references]
    rest = np.setdiff1d(np.concatenate([[], *shells]), np.concatenate([[], *references]))
    # Where the references are few among many, they tell of a still head at a fraction of the cost.
    if 2 * len(rest) > len(stack.volumes) and not pays(np.setdiff1d(stack.volumes, rest)):
        return None
    for volumes, fit in zip(shells, fits, strict=True):
        others = np.intersect1d(volumes, rest).astype(int)
        for volume, found in zip(others, workers.map(fit, others), strict=True):
            motion[volume] = found
        motion[volumes] -= motion[volumes].mean(0)
    return motion if pays(stack.volumes) else None


def rms_displacement(stack: Stack, motion: np.ndarray) -> np.ndarray:
    """How far each volume's tissue has moved, in voxels."""
    of_tissue = monomials(spread_over(stack.tissue), stack.shape)
    return np.array([rms(each @ of_tissue) for each in motion])


def _register_to_mean(
    registration: Registration,
    read: Callable[[int], np.ndarray],
    first: np.ndarray,
    motion: np.ndarray,
    workers: Workers,
) -> Callable[[int], np.ndarray]:
    """Fill in the `motion` of the `first` volumes as their mean sharpens.

    Return the function that registers any other volume to that mean.
    """
    images = dict(zip(first, workers.map(read, first), strict=True))

    def sample(volume: int) -> np.ndarray:
        return registration.sample(images[volume], motion[volume])

    def fit(steps: int, volume: int) -> np.ndarray:
        image = images[volume] if volume in images else read(volume)
        found = registration.refine(image, motion[volume], design, steps, trust)
        astray = not rms(found @ registration.monomials) < _MAX_DISPLACEMENT
        return np.zeros_like(found) if astray else found

    for _ in range(_ROUNDS):
        motion[first] -= motion[first].mean(0)
        samples = np.array(list(workers.map(sample, first)))
        design = registration.design(samples.mean(0))
        trust = _agreement(samples)
        motion[first] = list(workers.map(partial(fit, _STEPS), first))
    images.clear()
    return partial(fit, _ROUNDS * _STEPS)


def _agreement(samples: np.ndarray) -> np.ndarray:
    """A weight for each voxel of (volume, offset, voxel) `samples`, low where the volumes differ.

    Without it, the fibres' contrast would be taken for motion.
    """
    scales = samples.mean((1, 2), keepdims=True)
    variance = np.var(samples / (abs(scales) + 1e-100), 0).mean(0)
    return 1 / (1 + variance / (np.quantile(variance, _QUIET) + 1e-100))


def _saving(
    stack: Stack,
    volumes: np.ndarray,
    motion: np.ndarray,
    where: np.ndarray,
    fill: HoleFiller,
    workers: Workers,
) -> float:
    """By how much aligning lowers the entropy of some `volumes`, in a slab through its tissue."""
    middle = int(stack.richest_slices(1)[0])
    slices = stack.shape[0]
    first = max(min(middle - _TRIAL_SLICES // 2, slices - _TRIAL_SLICES), 0)
    last = min(first + _TRIAL_SLICES, slices)
    slab = (slice(first, last), *bounding_box(where)[1:])
    trusted = where[slab].copy()  # and not what comes in from beyond a cut
    trusted[: _CUT * (first > 0)] = trusted[len(trusted) - _CUT * (last < slices) :] = False
    places = spread_over(trusted)

    def samples(volume: int) -> tuple[np.ndarray, np.ndarray]:
        image = fill(stack.data[volume], slab)
        aligned = interpolate(image, motion_in(slab, motion[volume], stack.shape))
        return image[*places], aligned[*places]

    before, after = map(_entropy, zip(*workers.map(samples, volumes), strict=True))
    return before - after


def _entropy(samples: Sequence[np.ndarray]) -> float:
    return float(np.log(np.linalg.eigvalsh(np.cov(samples)).clip(1e-300)).mean())

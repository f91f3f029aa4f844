"""Measuring each volume's motion and eddy distortion, in the form that `resampling` takes.

Each volume is registered to the mean of the volumes of its b-value. Part of what that finds is only
the contrast of the fibres. So it is used only if it makes the series simpler: aligning keeps the
noise as it is, so any fall in the series' entropy is signal.
"""

from collections.abc import Callable, Sequence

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
_SUSPECTS = 8  # other volumes that join the references in a first trial
_QUIET = 0.1  # the quantile of the voxels' variances at which one counts half
_ROUNDS, _STEPS = 2, 4
_MAX_DISPLACEMENT = 6.0  # voxels; a fit beyond this has gone astray
_TRIAL_SLICES, _CUT = 20, 3  # that are aligned on trial, and of those, not judged at each end
_MIN_SAVING = 0.04  # in the mean log variance of the principal components

#: Takes an image and a number of Gauss-Newton steps, and gives its motion.
Refiner = Callable[[np.ndarray, int], np.ndarray]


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

    def roughly_moved(volume: int) -> float:
        """One step on the volume as it is takes a fraction of the time of its whole fit."""
        return rms(refiners[volume](fill(stack.data[volume]), 1) @ registration.monomials)

    def register(volumes: list[int]) -> None:
        def fit(volume: int) -> np.ndarray:
            return refiners[volume](smoothed(volume), _ROUNDS * _STEPS)

        for volume, found in zip(volumes, workers.map(fit, volumes), strict=True):
            motion[volume] = found

    def pays(volumes: np.ndarray) -> bool:
        return _saving(stack, volumes, motion, around_tissue, fill, workers) > _MIN_SAVING

    motion = np.zeros((len(stack.data), 3, 4))
    shells = [stack.volumes[group] for group in stack.groups if len(group) > 1]
    refiners: dict[int, Refiner] = {}  # for each volume that is no reference
    for volumes in shells:
        references = evenly_spaced(volumes, _REFERENCE_VOLUMES)
        refine = _register_to_mean(registration, smoothed, references, motion, workers)
        refiners |= dict.fromkeys(np.setdiff1d(volumes, references).tolist(), refine)
    rest = list(refiners)
    if 2 * len(rest) > len(stack.volumes):
        # The references and the volumes that seem to have moved most can tell of a still head.
        rest = [rest[index] for index in np.argsort(list(workers.map(roughly_moved, rest)))]
        register(rest[-_SUSPECTS:])
        rest = rest[:-_SUSPECTS]
        if not pays(np.setdiff1d(stack.volumes, rest)):
            return None
    register(rest)
    for volumes in shells:
        motion[volumes] -= motion[volumes].mean(0)
    return motion if pays(stack.volumes) else None


def rms_displacement(stack: Stack, motion: np.ndarray) -> np.ndarray:
    """How far each volume's tissue has moved, in voxels."""
    of_tissue = monomials(spread_over(stack.tissue), stack.shape)
    return np.array([rms(each @ of_tissue) for each in motion])


def _register_to_mean(
    registration: Registration,
    read: Callable[[int], np.ndarray],
    volumes: np.ndarray,
    motion: np.ndarray,
    workers: Workers,
) -> Refiner:
    """Fill in the `motion` of some `volumes` as their mean sharpens.

    Return the function that registers any other image to that mean.
    """
    images = dict(zip(volumes, workers.map(read, volumes), strict=True))

    def sample(volume: int) -> np.ndarray:
        return registration.sample(images[volume], motion[volume])

    def refine(image: np.ndarray, steps: int, start: np.ndarray = np.zeros((3, 4))) -> np.ndarray:
        found = registration.refine(image, start, design, steps, trust)
        astray = not rms(found @ registration.monomials) < _MAX_DISPLACEMENT
        return np.zeros_like(found) if astray else found

    for _ in range(_ROUNDS):
        motion[volumes] -= motion[volumes].mean(0)
        samples = np.array(list(workers.map(sample, volumes)))
        design = registration.design(samples.mean(0))
        trust = _agreement(samples)
        motion[volumes] = list(workers.map(lambda v: refine(images[v], _STEPS, motion[v]), volumes))
    return refine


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

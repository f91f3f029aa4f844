"""Whether two images of one head are distorted alike.

An offset of the field moves and piles up the signal along the phase-encoding axis alone. Noise,
motion, pulsation and another contrast know no such axis. So a smooth field is fitted along each
axis, and the sign of another distortion is that one of them explains far more than the others.
"""

import itertools

import numpy as np
from scipy import ndimage

from pydra_difusion.method.registration import register, resampled

# Tuned on simulated phantoms, and checked on the real repeat and on the b0s of real scans.
_BLUR = 0.8  # voxels
_TISSUE_FRACTION = 0.15  # of the bright end of the image
_SAMPLES, _MIN_SAMPLES = 30_000, 1000  # voxels
_MIN_SIDE = 6  # voxels along an axis, for a field along it
_WAVES = 4  # cosines along each axis, of which a field is made
_MAX_OVER_NEXT = 4  # what the best axis explains, over the next; one distortion gives up to 2.8
_MAX_OVER_REST = 1  # the same over what is left; shifts too large to fit give more
_TURNS = list(itertools.combinations(range(3), 2))


def distorted_alike(
    first: np.ndarray, second: np.ndarray, voxel_size: np.ndarray = np.ones(3)
) -> bool:
    """False if two volumes of like weighting show otherwise. Their gains may differ."""
    fixed, moving = (
        ndimage.gaussian_filter(np.nan_to_num(volume, posinf=0, neginf=0), _BLUR, output="f4")
        for volume in (first, second)
    )
    places = np.argwhere(fixed > _TISSUE_FRACTION * np.percentile(fixed, 98)).T
    places = places[:, :: places.shape[1] // _SAMPLES + 1]
    axes = [axis for axis, side in enumerate(fixed.shape) if side >= _MIN_SIDE]
    if places.shape[1] < _MIN_SAMPLES or len(axes) < 2 or not moving[*places].mean() > 0:
        return True
    fixed, moving = (volume / volume[*places].mean() for volume in (fixed, moving))
    moved = resampled(moving, register(fixed, moving, voxel_size))
    explained, rest = _explained_by_fields(fixed, moved, places, axes)
    *_, next_best, best = sorted(explained)
    return best <= min(_MAX_OVER_NEXT * next_best, _MAX_OVER_REST * rest) + 1e-6


def _explained_by_fields(
    fixed: np.ndarray, moved: np.ndarray, places: np.ndarray, axes: list[int]
) -> tuple[list[float], float]:
    """The energy of the difference that only each axis's field explains, and that which is left."""
    mean = (fixed + moved) / 2  # whose noise is independent of that of the difference
    values = mean[*places]
    slopes = _slopes(mean, places)
    difference = (moved - fixed)[*places]
    waves, wave_slopes = _waves(places, mean.shape)
    fields = [slopes[axis] * waves + values * wave_slopes[axis] for axis in axes]  # ∂(shift × mean)
    blurs = [ndimage.correlate1d(mean, [1, -2, 1], axis)[*places] for axis in range(3)]
    contrasts = [values**power for power in range(4)]
    design = np.vstack([*fields, _rigid_changes(slopes, places), blurs, contrasts])
    design /= np.linalg.norm(design, axis=1, keepdims=True).clip(1e-30)
    gram = design @ design.T + 1e-9 * np.eye(len(design))
    along = design @ difference

    def explained(without: int | None) -> float:
        kept = np.arange(len(design)) // len(waves) != without
        return float(along[kept] @ np.linalg.solve(gram[np.ix_(kept, kept)], along[kept]))

    most = explained(None)
    rest = float(np.sum(difference**2, dtype=float)) - most
    return [most - explained(field) for field in range(len(fields))], rest


def _rigid_changes(slopes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """How the image changes with each of three shifts and three turns."""
    return np.array([*slopes, *(slopes[a] * places[b] - slopes[b] * places[a] for a, b in _TURNS)])


def _slopes(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    kernel = [-0.5, 0, 0.5]
    return np.array([ndimage.correlate1d(image, kernel, axis)[*places] for axis in range(3)])


def _waves(places: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
    """(wave, voxel) products of cosines, and their slopes along each axis."""
    rates = (np.pi * np.array(list(itertools.product(range(_WAVES), repeat=3))) / shape).T[
        ..., None
    ]
    angles = rates * (places[:, None] + 0.5)
    cosines = np.cos(angles)
    slopes = [-rates[a] * np.sin(angles[a]) * np.delete(cosines, a, 0).prod(0) for a in range(3)]
    return cosines.prod(0), slopes

"""Whether two images of one head are distorted alike.

An offset of the field moves and piles up the signal along the phase-encoding axis alone. Noise,
motion, pulsation and another contrast know no such axis. So a smooth field is fitted along each
axis, and the sign of another distortion is that one of them explains far more than the others.
"""

import numpy as np
from numpy.polynomial.chebyshev import chebvander3d
from scipy import ndimage

from pydra_difusion.method.likeness import finite
from pydra_difusion.method.registration import (
    MIN_LENGTH,
    STENCIL,
    Registration,
    overlay,
    rigid_modes,
    slopes,
)

# Tuned on simulated phantoms, and checked on the real repeat and on the b0s of real scans.
_BLUR = 0.8  # voxels
_TISSUE_FRACTION = 0.15  # of the bright end of the image
_SAMPLES, _MIN_SAMPLES = 30_000, 1000  # voxels
_WAVES = 4  # cosines along each axis, of which a field is made
_MAX_OVER_NEXT = 4  # what the best axis explains, over the next; one distortion gives up to 3.4
_MAX_OVER_REST = 1  # the same over what is left; shifts too large to fit give more


def distorted_alike(
    first: np.ndarray, second: np.ndarray, voxel_size: np.ndarray = np.ones(3)
) -> bool:
    """False if two volumes of like weighting show otherwise. Their gains may differ."""
    fixed, moving = (ndimage.gaussian_filter(finite(volume), _BLUR) for volume in (first, second))
    moved, covered = overlay(fixed, moving, voxel_size)
    tissue = covered & (fixed > _TISSUE_FRACTION * np.percentile(fixed, 98))
    long = np.array(fixed.shape) >= MIN_LENGTH
    if tissue.sum() < _MIN_SAMPLES or long.sum() < 2 or not moved[tissue].mean() > 0:
        return True
    rigid = Registration(tissue, rigid_modes(voxel_size, np.ones(3, bool)), _SAMPLES)
    before, after = (rigid.sample(image / image[tissue].mean()) for image in (fixed, moved))
    mean = (before + after) / 2  # whose noise is independent of that of the difference
    fields = _changes_by_fields(mean, rigid.places, fixed.shape)[long]
    blurs = mean[1:4] + mean[4:] - 2 * mean[0]
    others = np.vstack([rigid.design(mean).T, blurs, mean[0] ** 2, mean[0] ** 3])
    explained, rest = _explained_by_each(fields, others, after[0] - before[0])
    *_, next_best, best = sorted(explained)
    return best <= min(_MAX_OVER_NEXT * next_best, _MAX_OVER_REST * rest) + 1e-6


def _changes_by_fields(image: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(axis, wave, voxel): ∂(shift × image) for each shift that is a product of three cosines.

    `image` is sampled on the `STENCIL` about the (axis, voxel) `places`.
    """
    angles = np.pi * (places[:, None] + STENCIL + 0.5) / np.reshape(shape, (3, 1, 1))
    x, y, z = np.cos(angles, dtype=np.float32)
    waves = chebvander3d(x, y, z, [_WAVES - 1] * 3)  # Tₙ(cos θ) = cos nθ
    return slopes(waves * image[..., None]).swapaxes(1, 2)


def _explained_by_each(
    fields: np.ndarray, others: np.ndarray, difference: np.ndarray
) -> tuple[list[float], float]:
    """The energy of `difference` that only each of the `fields` explains, and that which is left.

    `others` are the (regressor, voxel) changes that are no sign of distortion.
    """
    design = np.vstack([*fields, others])
    design /= np.linalg.norm(design, axis=1, keepdims=True).clip(1e-30)
    gram = design @ design.T + 1e-9 * np.eye(len(design))
    along = design @ difference

    def explained(without: int | None) -> float:
        kept = np.arange(len(design)) // _WAVES**3 != without
        return float(along[kept] @ np.linalg.solve(gram[np.ix_(kept, kept)], along[kept]))

    most = explained(None)
    rest = difference @ difference - most
    return [most - explained(field) for field in range(len(fields))], rest

"""Whether two series show one head, and whether they are two acquisitions of it."""

from collections.abc import Iterable

import numpy as np
from scipy import linalg, ndimage

from pydra_difusion.method.registration import head_mask, overlay, smoothed

_BAND = (1.0, 2.0)  # voxels: the scale of gyri, in which heads of one size and shape differ
# Two runs of a real head correlate by 1.0, and single b0s of a pulsing cord by 0.87. A head and its
# mirror image give 0.69, and two phantoms that differ only in their gyri 0.73 to 0.88.
_MIN_CORRELATION, _MIN_STRICT_CORRELATION = 0.85, 0.9
_MIN_ANATOMY = 0.5  # of the variance in the band, for an image to show whose head it is
# Two acquisitions give up to 0.2, and a scan with a smoothed copy of itself over 0.85.
_MAX_SHARED_NOISE = 0.5
_SAMPLES = 50_000  # voxels
_MEDIAN_OF_NORMAL = 0.6745  # of the absolute value of a standard normal variable


def same_head(
    first: np.ndarray, second: np.ndarray, voxel_size: np.ndarray, strict: bool = False
) -> bool:
    """False if two volumes of like weighting show otherwise, once they are registered."""
    least = _MIN_STRICT_CORRELATION if strict else _MIN_CORRELATION
    correlation = _anatomy_correlation(first, second, voxel_size)
    return bool(np.isnan(correlation) or correlation >= least)


def noise_sample(volumes: Iterable[np.ndarray]) -> np.ndarray:
    """The (voxel, volume) finest detail, which is mostly noise, at evenly spread voxels."""
    details = (_finest_detail(finite(volume)).ravel() for volume in volumes)
    return np.column_stack([each[:: len(each) // _SAMPLES + 1].copy() for each in details])


def share_noise(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two series, each given as its `noise_sample`, were made from one acquisition.

    Anatomy that they share gives them a few high canonical correlations. Only noise that they
    share makes all of them high.
    """
    count = min(first.shape[1], second.shape[1])
    angles = linalg.subspace_angles(first[:, :count], second[:, :count])
    return len(angles) > 1 and np.cos(angles.max()) > _MAX_SHARED_NOISE


def _anatomy_correlation(first: np.ndarray, second: np.ndarray, voxel_size: np.ndarray) -> float:
    """That of two volumes inside the head, corrected for their noise. NaN if that hides it."""
    first = finite(first)
    second, covered = overlay(first, finite(second), voxel_size)
    where = _inside_head(first) & covered
    if not where.any():
        return np.nan
    ours, our_share = _anatomy(first, where, voxel_size)
    theirs, their_share = _anatomy(second, where, voxel_size)
    if min(our_share, their_share) < _MIN_ANATOMY:
        return np.nan
    return float(np.corrcoef(ours, theirs)[0, 1] / np.sqrt(our_share * their_share))


def finite(volume: np.ndarray) -> np.ndarray:
    """`volume` with 0 for what is not a number."""
    return np.nan_to_num(volume.astype(float), posinf=0, neginf=0)


def _inside_head(image: np.ndarray) -> np.ndarray:
    head = ndimage.binary_fill_holes(head_mask(image))
    inner = ndimage.binary_erosion(head, iterations=3, border_value=1)
    return inner if inner.any() else head


def _anatomy(
    image: np.ndarray, where: np.ndarray, voxel_size: np.ndarray
) -> tuple[np.ndarray, float]:
    """The band's values in a mask, and the share of their variance that is not noise."""
    values = _band(image, voxel_size)[where]
    sigma = np.median(abs(_finest_detail(image)[where])) / _MEDIAN_OF_NORMAL
    impulse = np.pad([[[1.0]]], 8)
    noise = sigma**2 * np.sum(_band(impulse, voxel_size) ** 2)
    return values, 1 - noise / values.var() if values.var() else 0


def _band(image: np.ndarray, voxel_size: np.ndarray) -> np.ndarray:
    fine, coarse = (smoothed(image, blur, voxel_size) for blur in _BAND)
    return fine - coarse


def _finest_detail(image: np.ndarray) -> np.ndarray:
    """The diagonal Haar coefficient at each voxel, which keeps the variance of white noise."""
    for axis in range(3):
        if image.shape[axis] > 1:
            image = ndimage.correlate1d(image, np.array([1, -1]) / np.sqrt(2), axis, mode="mirror")
    return image

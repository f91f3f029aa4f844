"""Keeping what is too loud to be noise: a spike, or a patch or slice that lost signal.

A network learns what is common, and dims what is rare, yet later outlier detection must still see
it. Images are one slice's (volume, row, column), in units of the noise. Each step takes its part
out of the residual in place, since with hundreds of volumes every copy counts.
"""

import numpy as np

from pydra_difusion.method.noise.model import REACH
from pydra_difusion.method.prepare.blurring import blur
from pydra_difusion.method.prepare.prepared import PreparedScan

# Tuned on phantoms with lesions, spikes and dropouts, and on the real repeat.
_SIGNIFICANT = 5.0  # standard deviations: about one false alarm in two million values
_PATCH_WIDTH = 2.0  # voxels


def exclude_outliers(scan: PreparedScan, index: int, residual: np.ndarray) -> np.ndarray:
    """Take out of one slice's `residual`, in place, what noise does not explain, and return it."""
    valid = scan.stack.valid[index]
    not_measured = residual[:, ~valid]
    residual[:, ~valid] = 0
    _exclude_patches(residual, scan.noise.autocorrelation)
    _exclude_spikes(residual)
    residual[:, ~valid] = not_measured
    return exclude_slice_means(scan, index, residual)


def exclude_slice_means(scan: PreparedScan, index: int, residual: np.ndarray) -> np.ndarray:
    """Likewise: each image keeps its mean in tissue and in air, for two values' noise."""
    tissue = scan.stack.tissue[index]
    masks = np.stack([tissue, scan.stack.valid[index] & ~tissue]).astype(np.float32)
    unit = scan.noise.magnitude_std[index] / scan.noise.magnitude_std[index].min()
    means = np.stack([mean_over(residual, mask * unit) for mask in masks], 1)
    residual -= np.tensordot(means, masks, 1)
    return residual


def mean_over(images: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Each image's mean inside `mask`, which may hold weights, or 0 where that is empty."""
    weights = mask.ravel().astype(np.float32)
    return images.reshape(len(images), mask.size) @ (weights / max(weights.sum(), 1))


def dot_over_volumes(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Each voxel's sum of a × b over the first axis."""
    return np.einsum("v...,v...->...", a, b)


def _exclude_patches(residual: np.ndarray, autocorrelation: np.ndarray) -> None:
    """Patches of one volume whose residual has one sign for too long."""
    kernel = np.exp(-0.5 * (np.arange(-4 * REACH, 4 * REACH + 1) / _PATCH_WIDTH) ** 2)
    overlap = np.correlate(kernel, kernel, "same")[3 * REACH : 5 * REACH + 1] / kernel.sum() ** 2
    std = float(max(overlap @ autocorrelation @ overlap, overlap[REACH] ** 2)) ** 0.5
    smooth = blur(residual, _PATCH_WIDTH)
    loud = _loud(smooth, std)
    residual[loud] -= smooth[loud] * _belief(smooth[loud] / std)


def _exclude_spikes(residual: np.ndarray) -> None:
    """Single values, and whole voxels, whose residual is too large."""
    volumes = len(residual)
    # Wilson and Hilferty's normal score of a chi-square
    score = np.cbrt(dot_over_volumes(residual, residual) / volumes) - 1 + 2 / (9 * volumes)
    score = (score * (4.5 * volumes) ** 0.5).clip(0)
    (rows, columns), values = _loud(score, 1), _loud(residual, 1)
    left = residual[values] * (1 - _belief(np.maximum(abs(residual[values]), score[values[1:]])))
    residual[:, rows, columns] *= 1 - _belief(score[rows, columns])
    residual[values] = left


def _loud(values: np.ndarray, std: float) -> tuple[np.ndarray, ...]:
    """The few places that have any `_belief`."""
    least = (_SIGNIFICANT - 1) * std
    return np.unravel_index(np.flatnonzero((values > least) | (values < -least)), values.shape)


def _belief(score: np.ndarray) -> np.ndarray:
    """0 up to four standard deviations, one half at about five, and 1 from six."""
    low = (_SIGNIFICANT - 1) ** 2
    high = (_SIGNIFICANT + 1) ** 2
    return ((score**2 - low) / (high - low)).clip(0, 1)

"""Keeping what is too loud to be noise: a lesion, a spike, or a patch or slice that lost signal.

A network learns what is common, and dims what is rare, yet later outlier detection must still see
it. Images are one slice's (volume, row, column), in units of the noise.
"""

from functools import lru_cache

import numpy as np

from pydra_difusion.method.noise.model import REACH
from pydra_difusion.method.prepare.prepared import PreparedScan

_SIGNIFICANT = 5.0  # standard deviations: about one false alarm in two million values
_COMMON_WIDTH, _LESION_WIDTH, _PATCH_WIDTH = 1.0, 1.5, 2.0  # voxels


def restore_rare_signal(
    scan: PreparedScan, place: int, y: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """The estimate `out` of one slice `y`, with what noise does not explain of y − out."""
    valid = scan.stack.valid[place]
    out = out + _lesions((y - out) * valid, out * valid)
    out += _outliers(scan, (y - out) * valid)
    out += _common_loss((y - out) * valid)
    return out + _slice_means(scan, place, y - out)


def without_outliers(scan: PreparedScan, place: int, residual: np.ndarray) -> np.ndarray:
    """One slice's `residual`, less what belongs to single volumes, which aligning them smears."""
    residual = residual - _outliers(scan, residual * scan.stack.valid[place])
    return residual - _slice_means(scan, place, residual)


def mean_over(images: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Each image's mean inside `mask`, or 0 where that is empty."""
    weights = mask.ravel().astype(np.float32)
    return images.reshape(len(images), mask.size) @ (weights / max(weights.sum(), 1))


def blur(images: np.ndarray, width: float) -> np.ndarray:
    """Gaussian blur in plane, as two products of matrices, which is the fastest way."""
    down, across = (_blur_matrix(size, width) for size in images.shape[-2:])
    return down @ images @ across.T


@lru_cache(maxsize=16)
def _blur_matrix(size: int, width: float) -> np.ndarray:
    distance = abs(np.arange(size)[:, None] - np.arange(size)) / width
    weights = np.exp(-0.5 * distance.clip(None, 4) ** 2) * (distance < 4)
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


def _lesions(residual: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Where a voxel stands far out from its neighbours, it stands as far as was measured."""
    contrast = out - blur(out, _LESION_WIDTH)
    energy, overlap = (contrast**2).sum(0), (residual * contrast).sum(0)
    return contrast * (overlap / (energy + (2 * _SIGNIFICANT) ** 4 / (energy + 1e-12)))


def _common_loss(residual: np.ndarray) -> np.ndarray:
    """What all volumes lost alike over a neighbourhood, as dark tissue does near the floor."""
    return blur(residual.mean(0), _COMMON_WIDTH)


def _slice_means(scan: PreparedScan, place: int, residual: np.ndarray) -> np.ndarray:
    """Each image keeps its mean in tissue and in air, at the cost of two values' noise."""
    tissue = scan.stack.tissue[place]
    air = scan.stack.valid[place] & ~tissue
    in_tissue, in_air = (mean_over(residual, mask)[:, None, None] for mask in (tissue, air))
    return tissue * in_tissue + air * in_air


def _outliers(scan: PreparedScan, residual: np.ndarray) -> np.ndarray:
    patches = _patches(residual, scan.noise.autocorrelation)
    return patches + _spikes(residual - patches)


def _patches(residual: np.ndarray, autocorrelation: np.ndarray) -> np.ndarray:
    """Patches of one volume whose residual has one sign for too long."""
    kernel = np.exp(-0.5 * (np.arange(-4 * REACH, 4 * REACH + 1) / _PATCH_WIDTH) ** 2)
    overlap = np.correlate(kernel, kernel, "same")[3 * REACH : 5 * REACH + 1] / kernel.sum() ** 2
    variance = float(max(overlap @ autocorrelation @ overlap, overlap[REACH] ** 2))
    smooth = blur(residual, _PATCH_WIDTH)
    return smooth * _belief(smooth**2 / variance)


def _spikes(residual: np.ndarray) -> np.ndarray:
    """Single values, and whole voxels, whose residual is too large."""
    square, volumes = residual**2, len(residual)
    # Wilson and Hilferty's normal score of a chi-square
    score = (np.cbrt(square.mean(0)) - 1 + 2 / (9 * volumes)) * (4.5 * volumes) ** 0.5
    return residual * _belief(np.maximum(square, score.clip(0) ** 2))


def _belief(squared_score: np.ndarray) -> np.ndarray:
    """0 up to four standard deviations, one half at about five, and 1 from six."""
    low, high = (_SIGNIFICANT - 1) ** 2, (_SIGNIFICANT + 1) ** 2
    return ((squared_score - low) / (high - low)).clip(0, 1)

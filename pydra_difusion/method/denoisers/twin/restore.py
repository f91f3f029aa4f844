"""Putting back what a network took away that cannot have been noise.

A network learns what is common, and dims what is rare: a lesion, a spike, a slice that lost
signal. Arrays are (slice, volume, row, column) in units of the noise, and each slice is treated
on its own.
"""

import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.noise.model import REACH

_SIGNIFICANT = 5.0  # standard deviations: about one false alarm in two million values
_FAR = 2 * _SIGNIFICANT  # over all volumes together


def blur(images: Tensor, width: float) -> Tensor:
    """Gaussian blur in plane; `width` is its standard deviation in voxels."""

    def matrix(size: int) -> Tensor:
        places = torch.arange(size, device=images.device)
        distance = (places[:, None] - places).abs() / width
        weights = torch.exp(-0.5 * distance.clamp(max=4) ** 2) * (distance < 4)
        return weights / weights.sum(1, keepdim=True)

    return matrix(images.shape[-2]) @ images @ matrix(images.shape[-1]).T


def restore(
    y: Tensor, out: Tensor, valid: Tensor, tissue: Tensor, autocorrelation: np.ndarray
) -> Tensor:
    """`out`, with those parts of the residual y − out that noise does not explain."""
    out = out + _detail((y - out) * valid, out * valid)
    out = out + _patches((y - out) * valid, autocorrelation)
    out = out + _outliers((y - out) * valid)
    out = out + _spots((y - out) * valid, tissue)
    out = out + _floor((y - out) * valid)
    # Each slice of each volume keeps its mean in tissue and in air, for two values' noise.
    residual, air = y - out, valid - tissue
    return out + tissue * mean_over(residual, tissue) + air * mean_over(residual, air)


def mean_over(images: Tensor, mask: Tensor) -> Tensor:
    """Each image's mean inside `mask`, or 0 where that is empty."""
    return (images * mask).sum((-2, -1), keepdim=True) / mask.sum((-2, -1), keepdim=True).clamp(
        min=1
    )


def _spots(residual: Tensor, tissue: Tensor) -> Tensor:
    """Spots that lost far more from all volumes together than the rest of their slice did."""
    common = residual.mean(1, keepdim=True)
    square = blur(common, 0.7).square()
    return tissue * common * _belief(square / mean_over(square, tissue).clamp(min=1e-12))


def _floor(residual: Tensor) -> Tensor:
    """What all volumes lost alike over a neighbourhood.

    Near the Rician floor, brighter means noisier. The network learnt that on noisier images than
    it is now given, so it reads dark tissue a little low.
    """
    return blur(residual.mean(1, keepdim=True), 1.0)


def _detail(residual: Tensor, out: Tensor) -> Tensor:
    """Where a voxel stands far out from its neighbours, it stands as far as was measured."""
    detail = out - blur(out, 1.5)
    energy = detail.square().sum(1, keepdim=True)
    overlap = (residual * detail).sum(1, keepdim=True)
    return detail * (overlap * energy / (energy.square() + _FAR**4))


def _patches(residual: Tensor, autocorrelation: np.ndarray, width: float = 2.0) -> Tensor:
    """Patches of one volume whose residual has one sign for too long."""
    kernel = np.exp(-0.5 * (np.arange(-4 * REACH, 4 * REACH + 1) / width) ** 2)
    overlap = np.correlate(kernel, kernel, "same")[3 * REACH : 5 * REACH + 1] / kernel.sum() ** 2
    variance = max(float(overlap @ autocorrelation @ overlap), overlap[REACH] ** 2)
    smooth = blur(residual, width)
    return smooth * _belief(smooth.square() / variance)


def _outliers(residual: Tensor) -> Tensor:
    """Single values, and whole voxels, whose residual is too large."""
    square = residual.square()
    volumes = residual.shape[1]
    # Wilson and Hilferty's normal score of a chi-square
    score = (square.mean(1, keepdim=True) ** (1 / 3) - 1 + 2 / (9 * volumes)) * (
        4.5 * volumes
    ) ** 0.5
    return residual * torch.maximum(_belief(square), _belief(score.clamp(min=0).square()))


def _belief(squared_score: Tensor) -> Tensor:
    """0 up to four standard deviations, one half at about five, and 1 from six."""
    low, high = (_SIGNIFICANT - 1) ** 2, (_SIGNIFICANT + 1) ** 2
    return ((squared_score - low) / (high - low)).clamp_(0, 1)

"""Putting back what a network took away that cannot have been noise.

A network learns what is common, and dims what is rare: a lesion, a spike, a slice that lost
signal. Arrays are (slice, volume, row, column) in units of the noise, and each slice is treated
on its own.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.noise.model import REACH

_SIGNIFICANT = 5.0  # standard deviations: about one false alarm in two million values
_FAR = 2 * _SIGNIFICANT  # over all volumes together
_MOST_ENERGY = 1.15  # of the noise, given the error of its estimate


def blur(images: Tensor, width: float) -> Tensor:
    """Gaussian blur in plane; `width` is its standard deviation in voxels."""
    down, across = (_blurring(size, width, images.device) for size in images.shape[-2:])
    return down @ images @ across.T


@lru_cache(maxsize=16)
def _blurring(size: int, width: float, device: torch.device) -> Tensor:
    places = torch.arange(size, device=device)
    distance = (places[:, None] - places).abs() / width
    weights = torch.exp(-0.5 * distance.clamp(max=4) ** 2) * (distance < 4)
    return weights / weights.sum(1, keepdim=True)


class Missing(NamedTuple):
    """What is still missing from an estimate, and what is known of its slice."""

    residual: Tensor  # 0 where nothing was measured
    out: Tensor
    valid: Tensor
    tissue: Tensor
    autocorrelation: np.ndarray


def restore(
    y: Tensor, out: Tensor, valid: Tensor, tissue: Tensor, autocorrelation: np.ndarray
) -> Tensor:
    """`out`, with those parts of the residual y − out that noise does not explain."""
    for repair in REPAIRS.values():
        out = out + repair(Missing((y - out) * valid, out, valid, tissue, autocorrelation))
    return out


def mean_over(images: Tensor, mask: Tensor) -> Tensor:
    """Each image's mean inside `mask`, or 0 where that is empty."""
    return (images.flatten(-2) @ mask.flatten() / mask.sum().clamp(min=1))[..., None, None]


def _slice_means(missing: Missing) -> Tensor:
    """Each slice of each volume keeps its mean in tissue and in air, for two values' noise."""
    tissue, air = missing.tissue, missing.valid - missing.tissue
    return tissue * mean_over(missing.residual, tissue) + air * mean_over(missing.residual, air)


def _floor(missing: Missing) -> Tensor:
    """What all volumes lost alike over a neighbourhood.

    Near the Rician floor, brighter means noisier. The network learnt that on noisier images than
    it is now given, so it reads dark tissue a little low.
    """
    return blur(missing.residual.mean(1, keepdim=True), 1.0)


def _detail(missing: Missing) -> Tensor:
    """Where a voxel stands far out from its neighbours, it stands as far as was measured."""
    residual, out = missing.residual, missing.out * missing.valid
    detail = out - blur(out, 1.5)
    energy = detail.square().sum(1, keepdim=True)
    overlap = (residual * detail).sum(1, keepdim=True)
    return detail * (overlap * energy / (energy.square() + _FAR**4))


def _patches(missing: Missing, width: float = 2.0) -> Tensor:
    """Patches of one volume whose residual has one sign for too long."""
    kernel = np.exp(-0.5 * (np.arange(-4 * REACH, 4 * REACH + 1) / width) ** 2)
    overlap = np.correlate(kernel, kernel, "same")[3 * REACH : 5 * REACH + 1] / kernel.sum() ** 2
    variance = max(float(overlap @ missing.autocorrelation @ overlap), overlap[REACH] ** 2)
    smooth = blur(missing.residual, width)
    return smooth * _belief(smooth.square() / variance)


def _outliers(missing: Missing) -> Tensor:
    """Single values, and whole voxels, whose residual is too large."""
    residual = missing.residual
    square, volumes = residual.square(), residual.shape[1]
    # Wilson and Hilferty's normal score of a chi-square
    score = (square.mean(1, keepdim=True) ** (1 / 3) - 1 + 2 / (9 * volumes)) * (
        4.5 * volumes
    ) ** 0.5
    return residual * torch.maximum(_belief(square), _belief(score.clamp(min=0).square()))


def _excess(missing: Missing) -> Tensor:
    """A slice of one volume that lost far more energy than its noise has gets the excess back."""
    energy = mean_over(missing.residual.square(), missing.tissue)
    values = missing.tissue.sum() / float((missing.autocorrelation**2).sum())
    most = _MOST_ENERGY + _SIGNIFICANT * (2 / values.clamp(min=1)).sqrt()
    return missing.residual * (1 - most / energy).clamp(min=0)


def _belief(squared_score: Tensor) -> Tensor:
    """0 up to four standard deviations, one half at about five, and 1 from six."""
    low, high = (_SIGNIFICANT - 1) ** 2, (_SIGNIFICANT + 1) ** 2
    return ((squared_score - low) / (high - low)).clamp_(0, 1)


#: In the order in which they are made. docs/method.md has what each earns.
REPAIRS = {
    "detail": _detail,
    "patches": _patches,
    "outliers": _outliers,
    "excess": _excess,
    "floor": _floor,
    "slice means": _slice_means,
}

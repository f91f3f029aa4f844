"""Moments of a magnitude, in units of σ: Rician for one coil, non-central χ for several."""

import functools

import numpy as np
from scipy import special

from pydra_difusion.method.noise.air import coils_agree
from pydra_difusion.method.noise.model import Noise
from pydra_difusion.method.prepare.stack import Stack

_SIGNAL = np.r_[np.linspace(0, 40, 4001), np.geomspace(40.5, 400, 200)]


@functools.cache
def _moments(coils: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance at each `_SIGNAL` (Koay and Basser 2006)."""
    floor = np.sqrt(2) * special.poch(coils, 0.5)
    mean = floor * special.hyp1f1(-0.5, coils, -(_SIGNAL**2) / 2)
    return mean, 2 * coils + _SIGNAL**2 - mean**2


def magnitude_variance(mean: np.ndarray, coils: float = 1) -> np.ndarray:
    """The variance of a magnitude with this mean: 0.43 to 0.5 in air, 1 in bright tissue."""
    return np.interp(mean, *_moments(coils))


def remove_floor(mean: np.ndarray, coils: float = 1) -> np.ndarray:
    """The signal whose magnitude has this mean; 0 at or below the floor, 1.25 for one coil."""
    return np.sqrt((mean**2 - 2 * coils + magnitude_variance(mean, coils)).clip(0))


def gaussian_sigma(
    spread: np.ndarray, means: np.ndarray, weights: np.ndarray, coils: float
) -> np.ndarray:
    """The σ under each `spread` of magnitudes, by Koay and Basser's fixed point.

    Each spread is of a mixture of volumes, with these (..., volume) `means` and `weights`.
    """
    sigma = spread
    for _ in range(8):
        variance = magnitude_variance(means / sigma[..., None], coils)
        sigma = spread / np.sqrt((weights * variance).sum(-1))
    return sigma


def remove_floor_from(stack: Stack, noise: Noise) -> list[str]:
    """Remove the noise floor in place, and say what casts doubt on that."""
    if stack.signed:
        return ["The Rician floor was not removed: a magnitude has no negative values."]
    for index in range(stack.shape[0]):
        sigma = noise.sigma[index] * noise.levels[stack.volumes, None, None]
        mean = stack.read(index) + noise.truncation
        stack.write(index, remove_floor(mean / sigma, noise.coils) * sigma)
    found = noise.coils_in_air
    if found and not coils_agree(found, noise.coils):
        return [
            f"The noise floor was removed as that of {noise.coils:g} coil(s), but the air is like "
            f"that of {found:.1f}. Set coils to auto, or to the true number."
        ]
    return []

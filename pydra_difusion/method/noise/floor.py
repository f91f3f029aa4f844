"""Moments of the Rician distribution, in units of σ."""

import numpy as np
from scipy import special

_SIGNAL = np.linspace(0, 40, 4001)
_Q = _SIGNAL**2 / 4
_MEAN = np.sqrt(np.pi / 2) * ((1 + 2 * _Q) * special.i0e(_Q) + 2 * _Q * special.i1e(_Q))
_VARIANCE = 2 + _SIGNAL**2 - _MEAN**2


def magnitude_variance(mean: np.ndarray) -> np.ndarray:
    """The variance of a magnitude with this mean: 0.43 in air, 1 in bright tissue."""
    return np.interp(mean, _MEAN, _VARIANCE)


def remove_floor(mean: np.ndarray) -> np.ndarray:
    """The signal whose magnitude has this mean; 0 at or below the floor of 1.25."""
    return np.sqrt((mean**2 - 2 + magnitude_variance(mean)).clip(0))

"""Drawing noise that is correlated as a scan's own is."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy import fft

from pydra_difusion.method.noise.model import LAGS, REACH, Noise

_SPECTRUM_VARIANCE = 2 / 12  # of a complex value whose two parts are uniform over a unit
_MAX_CORRELATION = 0.7  # that a kernel of three taps can give

#: Gives the noise of a slice, which may be the one before the first or after the last.
NoiseField = Callable[[int], np.ndarray]


def coloured_noise(
    autocorrelation: np.ndarray, shape: Sequence[int], rng: np.random.Generator
) -> np.ndarray:
    """Noise of variance 1, correlated along its last two axes as the scan's is."""
    size = [fft.next_fast_len(max(n, len(LAGS)), real=True) for n in shape[-2:]]
    kernel = np.zeros(size)
    kernel[np.ix_(LAGS, LAGS)] = autocorrelation
    power = fft.fft2(kernel).real.clip(0)
    half = size[1] // 2 + 1
    power = power[:, :half] / power.mean()
    power[:, 2 * np.arange(half) % size[1] == 0] *= 2  # these lose their imaginary part
    # Uniform values are far quicker to draw, and the sum of so many waves is Gaussian all the same.
    uniform = rng.random((*shape[:-2], size[0], 2 * half), np.float32)
    uniform -= 0.5
    spectrum = uniform.view(np.complex64)
    spectrum *= np.sqrt(power / _SPECTRUM_VARIANCE, dtype=np.float32)
    return fft.irfft2(spectrum, size, norm="ortho", overwrite_x=True)[..., : shape[-2], : shape[-1]]


def draw_by_slice(
    noise: Noise, shape: tuple[int, ...], seed: Sequence[int], remembered: int
) -> NoiseField:
    """Noise of variance 1 with all of a scan's correlations, made a slice at a time as needed.

    Each slice is of this (volume, row, column) `shape`, and the last few are `remembered`.
    """
    autocorrelation = _without_anatomy(noise.autocorrelation)
    correlation = min(noise.slice_correlation, _MAX_CORRELATION)
    side = correlation / (1 + (1 - 2 * correlation**2) ** 0.5)  # the kernel is (side, 1, side)

    @lru_cache(remembered)
    def independent(index: int) -> np.ndarray:
        rng = np.random.default_rng([*seed, index + 2])
        return coloured_noise(autocorrelation, shape, rng)

    def correlated(index: int) -> np.ndarray:
        mixed = independent(index) + side * (independent(index - 1) + independent(index + 1))
        return mixed / (1 + 2 * side**2) ** 0.5

    return correlated if correlation else independent


def _without_anatomy(autocorrelation: np.ndarray) -> np.ndarray:
    """Take out what smooth signal adds to a measured autocorrelation.

    It adds little at each lag, but can double their sum, which is the noise of a region's mean.
    A scanner filters each axis alone, so the noise's own is a product of two lines. What the lags
    beside a line hold beyond that product is anatomy, and the line holds as much of it.
    """
    lines = []
    for lags in (autocorrelation, autocorrelation.T):
        line = lags[:, REACH]
        beside = (lags[:, REACH - 1] + lags[:, REACH + 1]) / 2
        lines.append(line - (beside - line * beside[REACH]))
    return np.outer(*lines)

"""Drawing noise that is correlated as a scan's own is."""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.noise.model import REACH, Noise

_MAX_CORRELATION = 0.7  # that a kernel of three taps can give


def coloured_noise(
    autocorrelation: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator
) -> Tensor:
    """Noise of variance 1, correlated along its last two axes as the scan's is."""
    size = [max(n, 2 * REACH + 1) for n in shape[-2:]]
    kernel = np.pad(autocorrelation, [(0, n - len(autocorrelation)) for n in size])
    power = np.fft.fft2(np.roll(kernel, -REACH, (0, 1))).real.clip(0)
    gain = torch.from_numpy(np.sqrt(power / power.mean())[:, : size[1] // 2 + 1]).float()
    white = torch.from_numpy(rng.standard_normal((*shape[:-2], *size), np.float32))
    return torch.fft.irfft2(torch.fft.rfft2(white).mul_(gain), size)[..., : shape[-2], : shape[-1]]


class NoiseField:
    """Noise of variance 1 with all of a scan's correlations, made a slice at a time as needed.

    Each slice is of this (volume, row, column) `shape`, and the last few are `remembered`.
    """

    def __init__(
        self, noise: Noise, shape: tuple[int, ...], seed: Sequence[int], remembered: int
    ) -> None:
        self._correlation = noise.slice_correlation
        autocorrelation = _without_anatomy(noise.autocorrelation)
        self._apart = lru_cache(remembered)(partial(_own_noise, autocorrelation, shape, seed))

    def __call__(self, slice_index: int) -> np.ndarray:
        """The noise of one slice, which may be the one before the first or after the last."""
        if not self._correlation:
            return self._apart(slice_index)
        before, own, after = (self._apart(slice_index + step) for step in (-1, 0, 1))
        return mixed(before, own, after, self._correlation)


def _own_noise(
    autocorrelation: np.ndarray, shape: tuple[int, ...], seed: Sequence[int], slice_index: int
) -> np.ndarray:
    return coloured_noise(
        autocorrelation, shape, np.random.default_rng([*seed, slice_index + 2])
    ).numpy()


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


def mixed(before: np.ndarray, own: np.ndarray, after: np.ndarray, correlation: float) -> np.ndarray:
    """White noise and its neighbours, mixed to have variance 1 and this `correlation`."""
    correlation = float(np.clip(correlation, -_MAX_CORRELATION, _MAX_CORRELATION))
    side = correlation / (1 + (1 - 2 * correlation**2) ** 0.5)
    return (own + side * (before + after)) / (1 + 2 * side**2) ** 0.5


def across_slices(own: Tensor, around: Tensor, correlation: float) -> Tensor:
    """Independent noise of the slices below and above, made to share `correlation` with `own`.

    All are (batch, channel, row, column). `around` has the leading channels of the slice below,
    then those of the slice above. The correlation falls with distance as a Gaussian's does.
    """
    if not correlation:
        return around
    near = correlation
    far = correlation**4
    _, lower, upper = np.linalg.cholesky([[1, near, near], [near, 1, far], [near, far, 1]])
    below, above = around.chunk(2, 1)
    middle = own[:, : below.shape[1]]
    return torch.cat(
        [
            lower[0] * middle + lower[1] * below,
            upper[0] * middle + upper[1] * below + upper[2] * above,
        ],
        1,
    )

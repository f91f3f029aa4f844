"""Reading the noise of one pair of slices in small windows.

In each window, the eigenvectors over volumes that hold least signal are learnt from four other
slices and then read off the pair. Slices have independent noise, so choosing the weakest
eigenvectors does not bias the reading, whatever the noise's colour and however few the volumes.
What little anatomy remains is alike in the two slices, and cancels in their difference.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pydra_difusion.method.noise.floor import magnitude_variance
from pydra_difusion.method.noise.model import REACH
from pydra_difusion.method.prepare.stack import Stack

WINDOW, STRIDE = 6, 4  # voxels
PADDED = WINDOW + REACH  # so that a window's autocorrelation does not wrap round
MANY_VOLUMES, _MOST_VOLUMES = 12, 32
_TINY = 1e-300


class Readings(NamedTuple):
    """What one pair of slices gave, each as (window row, window column, ...)."""

    spread: np.ndarray  # 0 where nothing could be read
    sigma: np.ndarray
    tissue: np.ndarray  # the fraction of the window that is tissue
    common: np.ndarray  # what the two slices have in common, over their noise
    unevenness: np.ndarray  # the energy of the next weakest eigenvectors, over that of the weakest
    power: np.ndarray  # the noise's spectrum


def read_windows(stack: Stack, start: int, thin: bool) -> Readings:
    """The readings of slices `start` and `start` + 1."""
    values, valid, tissue = _slices_around(stack, start, thin)
    both_valid = _windows(valid[0] & valid[1])
    readable = (both_valid.mean((2, 3)) > 0.5) & (_windows(valid[2:]).mean((2, 3, 4)) > 0.25)
    found = _no_readings(_windows(tissue[0] & tissue[1]).mean((2, 3)))
    if not readable.any():
        return found

    # From here on, arrays are (window, volume or eigenvector, slice, row, column).
    values = _windows((values * valid[:, None]).swapaxes(0, 1))[readable].astype(float)
    both_valid = both_valid[readable][:, None, None]
    pixels = both_valid.sum((1, 2, 3, 4))
    weakest, next_weakest = _weakest_eigenvectors(values[:, :, 2:])
    pair = values[:, :, :2] * both_valid
    projected = _project(weakest, pair)
    difference = (projected[:, :, 0] - projected[:, :, 1]) / np.sqrt(2)
    energy = (difference**2).sum((1, 2, 3)).clip(_TINY)
    spread = np.sqrt(energy / (pixels * weakest.shape[2])) * (energy > _TINY)

    sigma = spread.clip(np.sqrt(_TINY))
    if not stack.scan.signed:
        means = _flat(pair).sum(2) / (2 * pixels[:, None])
        sigma = _gaussian_sigma(sigma, means, weights=(weakest**2).mean(2))
    found.spread[readable], found.sigma[readable] = spread, sigma * (spread > 0)
    found.common[readable] = (projected[:, :, 0] * projected[:, :, 1]).sum((1, 2, 3)) / energy
    if values.shape[1] >= MANY_VOLUMES:  # with fewer, the next weakest hold signal
        apart = _project(next_weakest, pair[:, :, :1] - pair[:, :, 1:])
        found.unevenness[readable] = (_flat(apart) ** 2).sum((1, 2)) / (2 * energy)

    in_tissue = found.tissue[readable] >= 0.9 * found.tissue[readable].max()
    spectrum = np.fft.rfft2(difference[in_tissue], (PADDED, PADDED))
    rows, columns = (axis[in_tissue] for axis in np.nonzero(readable))
    found.power[rows, columns] = (abs(spectrum) ** 2).sum(1) / energy[in_tissue, None, None]
    return found


def _no_readings(tissue: np.ndarray) -> Readings:
    grid = tissue.shape
    power = np.zeros((*grid, PADDED, PADDED // 2 + 1), np.float32)
    return Readings(np.zeros(grid), np.zeros(grid), tissue, np.zeros(grid), np.ones(grid), power)


def _slices_around(stack: Stack, start: int, thin: bool) -> tuple[np.ndarray, ...]:
    """Values, validity and tissue of the two slices to read, then of those to learn from.

    A `thin` scan has no others to learn from, so neighbouring windows stand in for them.
    """
    picks = np.linspace(0, len(stack.volumes) - 1, min(len(stack.volumes), _MOST_VOLUMES))
    volumes = stack.volumes[picks.round().astype(int)]
    if thin:
        shifts = WINDOW * np.array([(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1)])
        planes = stack.read(start, volumes), stack.valid[start], stack.tissue[start]
        return tuple(np.stack([np.roll(p, s, (-2, -1)) for s in shifts]) for p in planes)
    first = np.clip(start - 2, 0, max(stack.shape[0] - 6, 0))
    others = [z for z in range(first, min(first + 6, stack.shape[0])) if z - start not in (0, 1)]
    order = [start, start + 1, *others]
    values = np.stack([stack.read(z, volumes) for z in order])
    return values, stack.valid[order], stack.tissue[order]


def _windows(array: np.ndarray) -> np.ndarray:
    """(..., row, column) as (window row, window column, ..., row, column)."""
    view = sliding_window_view(array, (WINDOW, WINDOW), (-2, -1))[..., ::STRIDE, ::STRIDE, :, :]
    return np.moveaxis(view, (-4, -3), (0, 1))


def _flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(*values.shape[:2], -1)


def _weakest_eigenvectors(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weakest quarter of each window's eigenvectors as columns, and the next quarter."""
    samples, quarter = _flat(values), max(1, values.shape[1] // 4)
    vectors = np.linalg.eigh(samples @ samples.swapaxes(1, 2))[1]
    return vectors[..., :quarter], vectors[..., quarter : 2 * quarter]


def _project(vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    projected = vectors.swapaxes(1, 2) @ _flat(values)
    return projected.reshape(len(values), -1, *values.shape[2:])


def _gaussian_sigma(spread: np.ndarray, means: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The σ under a magnitude's `spread`, by Koay and Basser's fixed point."""
    sigma = spread
    for _ in range(8):
        sigma = spread / np.sqrt((weights * magnitude_variance(means / sigma[:, None])).sum(1))
    return sigma

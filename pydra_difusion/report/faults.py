"""Dropped slices, spikes and corrupt volumes in a raw scan.

Each volume is compared with those of its b-value, and never with the denoised scan: a good denoiser
keeps such faults, so they leave no mark in what it removed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from pydra_difusion.method.prepare.dropouts import MIN_PEERS

DROPPED, BRIGHT, SPIKE, CORRUPT = "dropped slice", "bright slice", "spike", "corrupt volume"

# Tuned on phantoms and on the public scans of docs/data.md.
_VOLUME_LEVEL = 0.6  # of the signal of its peers, or its inverse
_VOLUME_LIKENESS = 0.5  # of their correlation with the reference
_MIN_VOXELS = 1000  # in a volume, for its level and likeness to mean something
_VOLUME_DROPPED = 1 / 3  # of its slices
_STRIPE_POWER = 70  # over that of the frequencies around
_STRIPE_WINDOW, _STRIPE_CYCLES = 7, 5
_HOT_SIGMAS, _HOT_RATIO = 15, 2


class Fault(NamedTuple):
    """One finding. That of a whole slice or volume has a `voxel` in the middle of its tissue."""

    kind: str
    volume: int
    voxel: tuple[int, ...]
    size: float  # over what was expected
    text: str


def corrupt_volumes(
    samples: np.ndarray, levels: np.ndarray, group: np.ndarray, dropped: np.ndarray
) -> Iterator[tuple[int, float, str]]:
    """The volume, size and description of each in `group` that is unlike the others.

    `samples` is (volume, voxel) of the whole grid, in which fibres matter less than the head's
    outline. Each volume has its signal in tissue in `levels`, and its share of slices in `dropped`.
    """
    samples = samples.clip(None, np.quantile(samples, 0.995, axis=1, keepdims=True))  # no spikes
    reference = np.median(samples[group], 0)
    levels = levels[group] / (np.median(levels[group]) or 1)
    likeness = np.array([correlation(samples[volume], reference) for volume in group])
    usual, has_peers = (
        np.median(likeness),
        len(group) >= MIN_PEERS and reference.size >= _MIN_VOXELS,
    )
    for volume, level, like in zip(group.tolist(), levels, likeness, strict=True):
        if not samples[volume].any():
            yield volume, 0, "It is empty."
        elif dropped[volume] > _VOLUME_DROPPED:
            yield volume, level, f"{dropped[volume]:.0%} of its slices are dropped."
        elif has_peers and not _VOLUME_LEVEL < level < 1 / _VOLUME_LEVEL:
            yield volume, level, f"It has {level:.0%} of the signal of others of its b-value."
        elif has_peers and like < _VOLUME_LIKENESS * usual and usual - like > 0.2:
            text = f"It correlates with others of its b-value by {like:.2f}; {usual:.2f} is usual."
            yield volume, like / usual, text


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Pearson's, or 0 if either is constant."""
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or 1))


def stripes(residual: np.ndarray) -> np.ndarray:
    """For (slice, row, column) images, the power of a spike in each one's k-space, or else 0.

    It is one spatial frequency far above those around it. The lowest are anatomy's, and left out.
    """
    if min(residual.shape[1:]) < 2 * _STRIPE_WINDOW:
        return np.zeros(len(residual))
    power = abs(fft.fft2(residual / (abs(residual).max() or 1))) ** 2
    # An interpolated scan has next to no power at its highest frequencies.
    logs = np.log(power + 0.02 * power.mean((1, 2), keepdims=True) + 1e-20)
    logs -= ndimage.uniform_filter(logs, (1, *[_STRIPE_WINDOW] * 2), mode="wrap")
    rows, columns = (fft.fftfreq(size, 1 / size) for size in residual.shape[1:])
    fine = np.hypot(rows[:, None], columns) >= _STRIPE_CYCLES
    peaks = np.exp(logs.max((1, 2), where=fine, initial=-np.inf))
    return np.where(peaks > _STRIPE_POWER, peaks, 0)


def hot_voxels(
    images: np.ndarray, brightest: np.ndarray, sigma: float
) -> Iterator[tuple[tuple[int, ...], float]]:
    """In each of (slice, row, column) `images`, a voxel far above all that could explain it.

    That is the `brightest` that it and its neighbours usually are, and most of its neighbours now.
    """
    excess = images - _HOT_RATIO * brightest
    for index in np.flatnonzero(excess.max((1, 2)) > _HOT_SIGMAS * sigma).tolist():
        row, column = map(int, np.unravel_index(excess[index].argmax(), excess.shape[1:]))
        value = images[index, row, column]
        around = np.median(
            images[index, max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3]
        )
        if value > 2 * _HOT_RATIO * around:
            yield (index, row, column), float(value / max(around, sigma))

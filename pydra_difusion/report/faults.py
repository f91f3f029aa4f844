"""Detectors of corrupt volumes, k-space spikes and hot voxels in a raw scan.

Each volume is compared with those of its b-value, and never with the denoised scan: a good denoiser
keeps such faults, so they leave no mark in its residual.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from pydra_difusion.method.prepare.dropouts import MIN_PEERS

DROPPED = "dropped slice"
BRIGHT = "bright slice"
SPIKE = "spike"
CORRUPT = "corrupt volume"

# Tuned on phantoms and on the public scans of docs/data.md.
_MIN_RELATIVE_SIGNAL = 0.6  # of a volume, over its group's median; the maximum is the inverse
_MIN_RELATIVE_CORRELATION = 0.5  # of a volume with the reference, over its group's median
_MIN_VOXELS = 1000  # in a volume, for those two to mean something
_MAX_DROPPED_SHARE = 1 / 3  # of a volume's slices
_MIN_STRIPE_POWER = 70  # over that of the frequencies around
_STRIPE_WINDOW = 7  # frequencies a side
_MIN_STRIPE_CYCLES = 5  # across the field of view
_HOT_SIGMAS = 15
_HOT_RATIO = 2


class Fault(NamedTuple):
    """A fault of one slice, or of a whole volume."""

    kind: str
    volume: int
    slice: int | None
    size: float
    description: str
    pixel: Sequence[int] = ()  # its row and column, if it has one


def corrupt_volumes(
    samples: np.ndarray, levels: np.ndarray, group: np.ndarray, dropped: np.ndarray
) -> Iterator[Fault]:
    """Yield the volumes in `group` that are empty, or unlike the others.

    `samples` is (volume, voxel) of the whole grid, in which fibres matter less than the head's
    outline. `levels` is each volume's signal in tissue, and `dropped` its share of dropped slices.
    """
    samples = samples.clip(None, np.quantile(samples, 0.995, axis=1, keepdims=True))  # no spikes
    reference = np.median(samples[group], 0)
    levels = levels[group] / (np.median(levels[group]) or 1)
    correlations = [correlation(samples[volume], reference) for volume in group]
    usual = np.median(correlations)
    has_peers = len(group) >= MIN_PEERS and reference.size >= _MIN_VOXELS
    for volume, level, r in zip(group.tolist(), levels, correlations, strict=True):
        size = level
        if not samples[volume].any():
            text = "It is empty."
        elif dropped[volume] > _MAX_DROPPED_SHARE:
            text = f"{dropped[volume]:.0%} of its slices are dropped."
        elif has_peers and not _MIN_RELATIVE_SIGNAL < level < 1 / _MIN_RELATIVE_SIGNAL:
            text = f"It has {level:.0%} of the signal of others of its b-value."
        elif has_peers and r < _MIN_RELATIVE_CORRELATION * usual and usual - r > 0.2:
            text = f"It correlates with others of its b-value by {r:.2f}; {usual:.2f} is usual."
            size = r / usual
        else:
            continue
        yield Fault(CORRUPT, volume, None, size, text)


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Pearson's correlation of two vectors, or 0 if either is constant."""
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or 1))


def _stripe_power(images: np.ndarray) -> np.ndarray:
    """The relative power of a k-space spike in each of (slice, row, column) `images`, or else 0.

    A spike is one spatial frequency far above those around it. The lowest are anatomy's.
    """
    if min(images.shape[1:]) < 2 * _STRIPE_WINDOW:
        return np.zeros(len(images))
    power = abs(fft.fft2(images / (abs(images).max() or 1))) ** 2
    # An interpolated scan has next to no power at its highest frequencies.
    logs = np.log(power + 0.02 * power.mean((1, 2), keepdims=True) + 1e-20)
    logs -= ndimage.uniform_filter(logs, _STRIPE_WINDOW, mode="wrap", axes=(1, 2))
    rows, columns = (fft.fftfreq(size, 1 / size) for size in images.shape[1:])
    is_fine = np.hypot(rows[:, None], columns) >= _MIN_STRIPE_CYCLES
    peaks = np.exp(logs.max((1, 2), where=is_fine, initial=-np.inf))
    return np.where(peaks > _MIN_STRIPE_POWER, peaks, 0)


def spikes(
    volume: int, images: np.ndarray, reference: np.ndarray, brightest: np.ndarray, sigma: float
) -> Iterator[Fault]:
    """Yield each of a volume's (slice, row, column) `images` that has stripes or a hot voxel.

    Stripes are sought in its difference from the `reference`. A hot voxel is far above the
    `brightest` that its neighbourhood usually is, and above that neighbourhood's median now.
    """
    powers = _stripe_power(images if np.array_equal(images, reference) else images - reference)
    images = abs(images)
    for index, excess in enumerate(images - _HOT_RATIO * brightest):
        if power := powers[index]:
            text = f"It has stripes, at {power:.0f} times the power expected."
            yield Fault(SPIKE, volume, index, power, text)
        elif excess.max() > _HOT_SIGMAS * sigma:
            row, column = np.unravel_index(excess.argmax(), excess.shape)
            value = images[index, row, column]
            around = np.median(
                images[index, max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3]
            )
            if value > 2 * _HOT_RATIO * around:
                size = value / max(around, sigma)
                text = f"A voxel is {size:.0f} times as bright as those around it."
                yield Fault(SPIKE, volume, index, size, text, (row, column))

"""Telling the values that were never measured from those that were."""

import numpy as np

_LEAST_BACKGROUND = 0.01  # of the voxels


def fill_value(lowest: np.ndarray, highest: np.ndarray) -> float:
    """The constant other than 0 with which the background was filled, or 0 if there is none.

    `lowest` and `highest` are each voxel's extremes over the volumes.
    """
    values, counts = np.unique(lowest[(lowest == highest) & (lowest != 0)], return_counts=True)
    if not len(values) or counts.max() < _LEAST_BACKGROUND * lowest.size:
        return 0.0
    # Coarsely rounded noise repeats by chance too, but then it repeats many values.
    return float(values[counts.argmax()]) if counts.max() > 0.8 * counts.sum() else 0.0


def is_clipped(samples: np.ndarray) -> bool:
    """Whether (voxel, volume) `samples` are real values whose negative ones were stored as 0.

    Small positive values are then the most common after 0 itself. Those of a magnitude, or of an
    image with a mask or a threshold, are rare.
    """
    values = samples[(samples > 0).any(1)].ravel()
    zeros, positive = int((values == 0).sum()), np.sort(values[values > 0])
    if zeros < 0.005 * values.size or not len(positive) or values.min() < 0:
        return False
    width = positive[min(zeros // 2, len(positive) // 4)]
    first, second = np.diff(np.searchsorted(positive, 1.001 * width * np.arange(3), "right"))
    return bool(first > 0.8 * second > 0.2 * first and first < 2 * zeros)


def quantisation_step(samples: np.ndarray) -> float:
    """The step of which all `samples` are whole multiples, or 0 if they have none."""
    values = np.unique(samples).astype(float)
    if not 1 < len(values) < samples.size / 2:
        return 0.0
    gaps = np.diff(values)
    step = np.median(gaps)
    return float(step) if abs(gaps / step - (gaps / step).round()).max() < 0.01 else 0.0

"""What the air of a magnitude image tells of its noise floor."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pydra_difusion.method.prepare.stack import Stack

_FEWEST_VALUES, _SAMPLES = 5000, 10_000
_DARKEST = 0.2  # of the voxels
_MOST_SIGNAL = 1.1  # the power of the b0s in air, over that of the weighted volumes
_LEAST_COILS = 0.75  # half-Gaussian air gives 0.5, and is no magnitude
_LOWEST_STEPS = np.arange(1, 6)
_CLEARLY_BETTER = 9  # in χ²


class Air(NamedTuple):
    """The effective count of coils and the mean square of the air, or why they cannot be had."""

    coils: float | None
    power: float = 0
    obstacle: str = ""


def measure_air(stack: Stack, levels: np.ndarray) -> Air:
    """In air, a squared magnitude has a Gamma distribution whose shape is the count of coils.

    The shape is taken from each voxel's own volumes, so it does not depend on how σ varies.
    """
    if not stack.is_magnitude:
        return Air(None, obstacle="it is not a magnitude image")
    air = darkest(stack)
    if len(stack.groups) == 1:  # then nothing below would tell dark tissue from air
        air &= ~stack.bright
    if air.sum() * len(stack.volumes) < _FEWEST_VALUES:
        return Air(None, obstacle="it has too little air")
    power = (stack.sample(air, _SAMPLES) / levels[stack.volumes]).astype(float) ** 2
    of_groups = [power[:, group].mean() for group in stack.groups]
    if of_groups[0] > _MOST_SIGNAL * of_groups[-1]:
        return Air(None, obstacle="its darkest part holds signal")
    relative_variance = np.mean(power.var(1, ddof=1) / power.mean(1) ** 2)
    coils = 1 / max(relative_variance, 1e-3) - 1 / power.shape[1]
    if stack.clipped or coils < _LEAST_COILS:
        return Air(None, obstacle="the scanner has clipped or filtered its air")
    return Air(float(np.clip(coils, 1, 128)), float(power.mean()))


def coils_agree(one: float, other: float) -> bool:
    """Whether two counts give much the same floor."""
    return max(one / other, other / one) < 1.5


def truncation(stack: Stack) -> float:
    """What each value lost if the scanner cut off its fraction instead of rounding it; else 0.

    Near the floor, half a step is several percent of the signal. A Rician density rises from 0 in
    proportion to the value, so the counts of the lowest steps k go as k, or if cut off as k + ½.
    """
    if not stack.is_magnitude or stack.clipped:
        return 0.0
    values, counts = np.unique(stack.sample(darkest(stack), _SAMPLES), return_counts=True)
    values, counts = (array[values > 0][: len(_LOWEST_STEPS)] for array in (values, counts))
    if len(values) < len(_LOWEST_STEPS) or not np.allclose(values, values[0] * _LOWEST_STEPS):
        return 0.0

    def misfit(centres: np.ndarray) -> float:
        fit = np.polyfit(centres**2, np.log(counts / centres), 1, w=np.sqrt(counts), full=True)
        return float(fit[1].sum())

    cut_off = misfit(_LOWEST_STEPS + 0.5) < misfit(_LOWEST_STEPS) / 2 - _CLEARLY_BETTER
    return float(values[0]) / 2 if cut_off else 0.0


def darkest(stack: Stack) -> np.ndarray:
    """Air is darker than scalp and ghosts. Each voxel is judged by a ring of others around it."""
    wide, narrow = (n**2 * ndimage.uniform_filter(stack.mean_image, (1, n, n)) for n in (5, 3))
    ring, away_from_holes = wide - narrow, ndimage.minimum_filter(stack.valid, (1, 5, 5))
    if not away_from_holes.any():
        return away_from_holes
    return away_from_holes & (ring <= np.quantile(ring[away_from_holes], _DARKEST))

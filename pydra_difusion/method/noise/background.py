"""The background of a scan: where it is, and what it tells of σ, the coils and the rounding."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pydra_difusion.method.prepare.stack import Stack

# Set on simulated air, and checked on the real scans that docs/data.md lists.
_MIN_VALUES, _SAMPLES = 5000, 10_000  # 5000 count the coils to 5%
_DARKEST = 0.2  # of the voxels
_MAX_SIGNAL = 1.1  # the power of the b0s in air, over that of the weighted volumes
_MIN_COILS = 0.75  # half-Gaussian air gives 0.5, and is no magnitude
_LOWEST_STEPS = np.arange(1, 6)
_CLEARLY_BETTER = 9  # in χ²


class Air(NamedTuple):
    """The mean square of the background, and its effective count of coils if it is plain air."""

    power: float
    coils: float | None = None


def coils_agree(one: float | None, other: float) -> bool:
    """Whether two counts give much the same floor."""
    return one is not None and max(one / other, other / one) < 1.5


def ring_sum(slices: np.ndarray) -> np.ndarray:
    """The sum of the 16 voxels that lie two away from each, in which its own noise has no say."""
    wide, narrow = (n**2 * ndimage.uniform_filter(slices, (1, n, n)) for n in (5, 3))
    return wide - narrow


def background_mask(stack: Stack) -> np.ndarray:
    """The darkest fifth of the measured voxels: air, if the scan has any."""
    ring = ring_sum(stack.mean_image)
    away_from_holes = ndimage.minimum_filter(stack.valid, (1, 5, 5))
    if not away_from_holes.any():
        return away_from_holes
    return away_from_holes & (ring <= np.quantile(ring[away_from_holes], _DARKEST))


def measure_air(stack: Stack, background: np.ndarray, levels: np.ndarray) -> Air:
    """In air, a squared magnitude has a Gamma distribution whose shape is the count of coils.

    The shape is taken from each voxel's own volumes, so it does not depend on how σ varies.
    """
    if not stack.is_magnitude or not background.any():
        return Air(np.inf)
    power = (stack.sample(background, _SAMPLES) / levels[stack.volumes]).T.astype(float) ** 2
    typical = float(np.median(power.mean(1)))  # a moving head enters the air in some volumes
    if len(stack.groups) == 1:  # then nothing below would tell dark tissue from air
        background = background & ~stack.bright
    holds_signal = power[stack.groups[0]].mean() > _MAX_SIGNAL * power[stack.groups[-1]].mean()
    if holds_signal or background.sum() * len(power) < _MIN_VALUES:
        return Air(typical)
    relative_variance = np.mean(power.var(0, ddof=1) / power.mean(0) ** 2)
    coils = 1 / max(relative_variance, 1e-3) - 1 / len(power)
    if stack.clipped or coils < _MIN_COILS:
        return Air(typical)  # the scanner has clipped or filtered its air
    return Air(typical, float(np.clip(coils, 1, 128)))


def truncation(stack: Stack, background: np.ndarray) -> float:
    """What each value lost if the scanner cut off its fraction instead of rounding it; else 0.

    Near the floor, half a step is several percent of the signal. A Rician density rises from 0 in
    proportion to the value, so the counts of the lowest steps k go as k, or if cut off as k + ½.
    """
    if not stack.is_magnitude or stack.clipped or not stack.step:
        return 0.0
    steps = (stack.sample(background, _SAMPLES) / stack.step).round()
    counts = np.array([(steps == k).sum() for k in _LOWEST_STEPS])
    if not counts.all():
        return 0.0

    def misfit(centres: np.ndarray) -> float:
        fit = np.polyfit(centres**2, np.log(counts / centres), 1, w=np.sqrt(counts), full=True)
        return float(fit[1].sum())

    cut_off = misfit(_LOWEST_STEPS + 0.5) < misfit(_LOWEST_STEPS) / 2 - _CLEARLY_BETTER
    return stack.step / 2 if cut_off else 0.0

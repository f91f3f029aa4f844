"""How many coils a magnitude is the root sum of squares of, from its air."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pydra_difusion.method.prepare.stack import Stack

_FEWEST_VALUES, _SAMPLES = 5000, 10_000
_DARKEST = 0.2  # of the voxels
_MOST_SIGNAL = 1.1  # the power of the b0s in air, over that of the weighted volumes
_LEAST_COILS = 0.75  # half-Gaussian air gives 0.5, and is no magnitude


class CoilsInAir(NamedTuple):
    """The effective count, or why it cannot be had."""

    coils: float | None
    obstacle: str = ""


def coils_in_air(stack: Stack, levels: np.ndarray) -> CoilsInAir:
    """In air, a squared magnitude has a Gamma distribution whose shape is the count of coils.

    The shape is taken from each voxel's own volumes, so it does not depend on how σ varies.
    """
    if not stack.is_magnitude:
        return CoilsInAir(None, "it is not a magnitude image")
    # Air is darker than scalp and ghosts, and a Gamma's shape is independent of its mean.
    brightness = ndimage.uniform_filter(stack.mean_image, (1, 5, 5))
    air = stack.valid & (brightness <= np.quantile(brightness[stack.valid], _DARKEST))
    if len(stack.groups) == 1:  # then nothing below would tell dark tissue from air
        air &= ~stack.bright
    if air.sum() * len(stack.volumes) < _FEWEST_VALUES:
        return CoilsInAir(None, "it has too little air")
    power = (stack.sample(air, _SAMPLES) / levels[stack.volumes]).astype(float) ** 2
    of_groups = [power[:, group].mean() for group in stack.groups]
    if of_groups[0] > _MOST_SIGNAL * of_groups[-1]:
        return CoilsInAir(None, "its air holds signal")
    relative_variance = np.mean(power.var(1, ddof=1) / power.mean(1) ** 2)
    count = 1 / max(relative_variance, 1e-3) - 1 / power.shape[1]
    if stack.clipped or count < _LEAST_COILS:
        return CoilsInAir(None, "the scanner has clipped or filtered its air")
    return CoilsInAir(float(np.clip(count, 1, 128)))

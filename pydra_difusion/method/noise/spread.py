"""The spread of the stored values, which near a magnitude's floor is less than σ."""

import numpy as np
from scipy import ndimage

from pydra_difusion.method.noise.floor import magnitude_variance
from pydra_difusion.method.noise.model import Noise
from pydra_difusion.method.prepare.stack import Stack

_MOST_VOLUMES = 32
_IN_PLANE = (0, 1, 1)  # voxels of blur, so that a voxel's own noise hardly sets its spread


def spread_under(sigma: np.ndarray, noise: Noise, stack: Stack) -> np.ndarray:
    """The spread that `sigma` gives, with the levels and coils of `noise`.

    σ changes slowly, but the spread falls by a third from tissue to air. So it is taken from each
    voxel's brightness: a smooth map of it would leave noise in the rim of the tissue. The darkest
    group of volumes counts, since more than their noise would else be taken from them.
    """
    if not stack.is_magnitude:
        return sigma.astype(np.float32)
    darkest = stack.volumes[stack.groups[-1][:_MOST_VOLUMES]]
    total = sum(np.nan_to_num(stack.data[v], posinf=0) / noise.levels[v] for v in darkest)
    variance = magnitude_variance(total / len(darkest) / sigma, noise.coils)
    # Beside a mask's zeros there is no air to blur in.
    measured, weight = (
        ndimage.gaussian_filter(values, _IN_PLANE, output=np.float32)
        for values in (variance * stack.valid, stack.valid)
    )
    np.divide(measured, weight, out=variance, where=stack.valid)
    return (sigma * np.sqrt(variance)).astype(np.float32)

"""The voxels that are read of a denoiser's reruns, so that a slow one can skip the rest."""

import math

import numpy as np
from scipy import ndimage

from pydra_difusion.evaluation.alignment import Alignment
from pydra_difusion.evaluation.model_fit import scored_voxels
from pydra_difusion.evaluation.regions import Regions
from pydra_difusion.settings import EvaluationSettings

_INTERPOLATION_RADIUS = 4  # voxels


def brain_focus(regions: Regions, alignment: Alignment) -> np.ndarray | None:
    """The voxels of the unaligned scan on which its aligned brain draws."""
    brain = regions.masks.get("brain")
    if brain is None or not alignment.moves:
        return brain
    farthest = 2 * alignment.summary()["displacement"]  # a turn moves the rim more than the mean
    return ndimage.binary_dilation(brain, iterations=_INTERPOLATION_RADIUS + math.ceil(farthest))


def focus_masks(
    regions: Regions, settings: EvaluationSettings, alignment: Alignment
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The mask for the folds, and that for the lesions and the noise pair. None is everywhere."""
    if (brain := brain_focus(regions, alignment)) is None or alignment.moves:
        return brain, brain
    scored = np.zeros_like(brain)
    for voxels in scored_voxels(regions, settings).values():
        scored[voxels] = True
    return scored, regions.masks.get("white_matter")

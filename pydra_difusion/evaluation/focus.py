"""The voxels that are read of a denoiser's reruns, so that a slow one can skip the rest."""

import numpy as np
from scipy import ndimage

from pydra_difusion.evaluation.model_fit import scored_voxels
from pydra_difusion.evaluation.regions import Regions
from pydra_difusion.settings import EvaluationSettings

_INTERPOLATION_RADIUS = 4  # voxels


def brain_focus(regions: Regions, is_aligned: bool) -> np.ndarray | None:
    """The brain, and if it is to be aligned, the voxels on which that interpolation draws."""
    brain = regions.masks.get("brain")
    if brain is None or not is_aligned:
        return brain
    return ndimage.binary_dilation(brain, iterations=_INTERPOLATION_RADIUS)


def focus_masks(
    regions: Regions, settings: EvaluationSettings, is_aligned: bool
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The mask for the folds, and that for the lesions and the noise pair. None is everywhere."""
    if (brain := brain_focus(regions, is_aligned)) is None or is_aligned:
        return brain, brain
    scored = np.zeros_like(brain)
    for voxels in scored_voxels(regions, settings).values():
        scored[voxels] = True
    return scored, regions.masks.get("white_matter")

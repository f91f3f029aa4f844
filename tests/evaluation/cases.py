"""Scans whose measures are known."""

import numpy as np

from pydra_difusion import EvaluationSettings
from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.regions import Regions
from pydra_difusion.scan.gradients import fsl_to_world
from tests.helpers import phantom

SCAN = phantom(25, (40, 44, 26), snr=25)
ACQUISITION = Acquisition(SCAN.affine, SCAN.gradients)
SETTINGS = EvaluationSettings(region_voxels=80, max_seeds=60)
EVERYWHERE = np.ones((8, 8, 2), bool)


def fibre(direction, along=1.7e-3, across=0.3e-3):
    """A block of one tensor, whose main `direction` is in scanner axes."""
    cosines = SCAN.gradients.bvecs @ fsl_to_world(SCAN.affine).T @ direction
    return np.tile(
        900 * np.exp(-SCAN.gradients.bvals * (across + (along - across) * cosines**2)), (8, 8, 2, 1)
    )


def everywhere():
    return Regions(
        dict.fromkeys(("brain", "white_matter", "response", "callosum", "semiovale"), EVERYWHERE),
        {},
        {},
    )


def averaged(data):
    return np.concatenate(
        [data[..., :1], 0 * data[..., 1:] + data[..., 1:].mean(3, keepdims=True)], 3
    )

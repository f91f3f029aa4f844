"""With draws whose noise is the scan's own, the maps must cover the truth as they say."""

import numpy as np
import pytest

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.uncertainty import angle_between, uncertainty_maps
from tests.helpers import phantom


def test_the_standard_errors_and_the_cone_hold_95_percent():
    scan, rng = phantom(30, snr=40), np.random.default_rng(0)
    acquisition, white = Acquisition(scan.affine, scan.gradients), scan.tissues["white matter"]
    draws = (scan.noisy + rng.normal(0, scan.sigma, scan.noisy.shape) for _ in range(30))
    maps = uncertainty_maps(scan.noisy, draws, acquisition, white)
    found, truth = (acquisition.fit_tensor(data[white]) for data in (scan.noisy, scan.clean))
    covered = [
        abs(found.fa - truth.fa) < 2 * maps["fa_se"][white],
        abs(found.md - truth.md) < 2 * maps["md_se"][white],
        angle_between(found.evecs[:, :, 0], truth.evecs[:, :, 0]) < maps["cone"][white],
    ]
    assert np.mean(covered, 1) == pytest.approx([0.95] * 3, abs=0.03)
    assert not any(image[~white].any() for image in maps.values())

"""Tissues, a user's labels, and kurtosis."""

import numpy as np
import pytest
from dipy.reconst.dki import DiffusionKurtosisModel

from pydra_difusion.evaluation import regional
from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.scan.labels import Labels
from tests.evaluation.cases import ACQUISITION, SCAN


def test_without_labels_the_regions_are_the_tissues(regions):
    found = regional.voxels_by_region(regions, None)
    assert list(found) == ["white_matter", "grey_matter", "csf"]
    for where, truth in zip(found.values(), SCAN.tissues.values(), strict=True):
        assert truth[where][SCAN.brain[where]].mean() > 0.7


def test_a_label_counts_only_inside_the_brain(regions):
    values = SCAN.callosum * 7
    values[0, 0, :2] = 7, 9
    voxels = regional.voxels_by_region(regions, Labels(values, {7: "callosum", 9: "air"}))
    found = regional.regional_means({"b0": SCAN.clean[..., 0]}, voxels)
    assert found["callosum"]["voxels"] == SCAN.callosum.sum()
    assert found["callosum"]["b0"]["mean"] == pytest.approx(SCAN.clean[SCAN.callosum, 0].mean())
    assert "unavailable" in found["air"]


def test_kurtosis_needs_two_shells_and_is_dipys():
    scan = make_phantom({1000: 15, 2000: 15}, 1, 50, (16, 18, 10))
    acquisition, where = Acquisition(scan.affine, scan.gradients), scan.tissues["white matter"]
    assert (regional.has_kurtosis(acquisition), regional.has_kurtosis(ACQUISITION)) == (True, False)
    expected = DiffusionKurtosisModel(acquisition.gtab(np.arange(31))).fit(scan.noisy[where]).mkt()
    found = regional.kurtosis_map(scan.noisy, acquisition, where)[where]
    assert found == pytest.approx(expected, abs=0.01)

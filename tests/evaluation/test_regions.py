"""The regions, and the tracts through them, on a phantom."""

import attrs
import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.model_fit import make_folds
from pydra_difusion.evaluation.regions import find_regions
from pydra_difusion.evaluation.tracking import track_bundle
from pydra_difusion.scan.gradients import fsl_to_world
from pydra_difusion.support.errors import UnavailableError
from tests.evaluation.cases import ACQUISITION, SCAN, SETTINGS
from tests.helpers import phantom

pytestmark = pytest.mark.filterwarnings("ignore")


def stored_otherwise(order, flip):
    """The same head with its axes stored in another order, and a table to match."""
    turn = np.c_[order, flip]
    image = nib.Nifti1Image(SCAN.noisy, SCAN.affine).as_reoriented(turn)
    bvecs = SCAN.gradients.bvecs @ fsl_to_world(SCAN.affine).T @ fsl_to_world(image.affine)
    return (
        image.get_fdata(),
        Acquisition(image.affine, attrs.evolve(SCAN.gradients, bvecs=bvecs)),
        turn,
    )


def test_regions_sit_on_the_right_anatomy(regions):
    assert (regions["brain"] & SCAN.brain).sum() > 0.97 * SCAN.brain.sum()
    assert SCAN.callosum[regions["callosum"]].mean() > 0.9
    assert not (regions["background"] & ndimage.binary_dilation(SCAN.brain, iterations=8)).any()
    places = nib.affines.apply_affine(SCAN.affine, np.argwhere(regions["semiovale"]))
    assert (
        np.hypot(abs(places[:, 0]) - 28, places[:, 2] - 13).mean() < 9
    )  # where three tracts cross


@pytest.mark.parametrize(("order", "flip"), [((2, 0, 1), (1, 1, 1)), ((1, 0, 2), (1, -1, -1))])
def test_regions_and_tracts_do_not_depend_on_storage(regions, order, flip):
    data, acquisition, turn = stored_otherwise(order, flip)
    found = find_regions(data, acquisition, {})
    for name in ("callosum", "semiovale"):
        assert (found[name] == nib.orientations.apply_orientation(regions[name], turn)).all()
    lines, _ = track_bundle(data, acquisition, found, SETTINGS)
    x, _, z = np.concatenate(lines).T
    assert np.median(abs(z - 4 - x**2 / 90)[abs(x) < 20]) < 4  # the arch of the callosum
    assert len(lines) > 40


def test_tracking_is_seeded(regions):
    first, second = (
        np.concatenate(
            track_bundle(SCAN.noisy, attrs.evolve(ACQUISITION, threads=n), regions, SETTINGS)[0]
        )
        for n in (1, 2)
    )
    assert (first == second).all()


def test_what_a_scan_cannot_support_has_a_reason():
    assert (
        "set to zero"
        in find_regions(SCAN.noisy * SCAN.brain[..., None], ACQUISITION, {}).reasons["background"]
    )
    small = attrs.evolve(ACQUISITION, affine=SCAN.affine @ np.diag([0.2, 0.2, 1, 1]))
    assert "no human head" in find_regions(SCAN.noisy, small, {}).reasons["callosum"]
    no_b0 = Acquisition(SCAN.affine, SCAN.gradients.select(np.arange(1, 26)))
    assert "no b0" in find_regions(SCAN.noisy[..., 1:], no_b0, {}).reasons["white_matter"]
    with pytest.raises(UnavailableError, match="leaves 4"):
        make_folds(Acquisition(SCAN.affine, phantom(6).gradients), SETTINGS)

"""Each measure on a case whose answer is known."""

import shutil
from types import SimpleNamespace

import attrs
import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from pydra_difusion import EvaluationSettings, denoise
from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.kspace import kspace_repeats
from pydra_difusion.evaluation.model_fit import make_folds, model_fit, r_squared, scored_voxels
from pydra_difusion.evaluation.reference import image_errors, tensor_errors
from pydra_difusion.evaluation.regions import Regions, find_regions
from pydra_difusion.evaluation.scanner import complex_series
from pydra_difusion.evaluation.snr import snr_and_cnr
from pydra_difusion.evaluation.tensor_maps import ten_direction_test, tensor_maps
from pydra_difusion.evaluation.tracking import track_bundle
from pydra_difusion.method.denoisers.classical.denoisers import tissue_sigma
from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.scan.gradients import fsl_to_world
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.tasks import measures
from tests.helpers import gain_db, phantom, save_scan
from tests.method.test_denoising import prepared

pytestmark = pytest.mark.filterwarnings("ignore")
SCAN = phantom(25, (40, 44, 26), snr=25)
ACQUISITION = Acquisition(SCAN.affine, SCAN.gradients)
SETTINGS = EvaluationSettings(region_voxels=80, max_seeds=60)
EVERYWHERE = np.ones((8, 8, 2), bool)


@pytest.fixture(scope="module")
def regions():
    return find_regions(SCAN.noisy, ACQUISITION, {})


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
        np.concatenate(track_bundle(SCAN.noisy, ACQUISITION, regions, SETTINGS, n)[0])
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


def test_snr_and_cnr():
    data = np.zeros((4, 2, 2, 1))
    data[0], data[1], data[2] = 100, 8, 12
    data[:, :, 1] *= 2
    signal, air = np.zeros((2, 4, 2, 2), bool)
    signal[0], air[1:3] = True, True
    found = snr_and_cnr(
        data, Acquisition(np.eye(4), None), Regions({"callosum": signal, "background": air}, {}, {})
    )
    spread = np.std([8, 12, 16, 24])
    expected = {"snr": 150 / spread, "cnr": 135 / spread, "snr_scaled": 50, "cnr_scaled": 45}
    assert {name: ratio["mean"] for name, ratio in found.items()} == pytest.approx(expected)


def test_r_squared():
    measured = np.tile([1.0, 2, 3], (4, 1))
    predicted = np.array([[5.0, 7, 9], [1, 3, 2], [3, 2, 1], [2, 2, 2]])
    assert r_squared(predicted, measured) == pytest.approx([1, 0.25, 0, 0])


def test_folds_share_out_a_count_they_do_not_divide():
    folds = make_folds(ACQUISITION, SETTINGS)
    assert sorted(map(len, folds)) == [8, 8, 9]
    assert sorted(np.concatenate(folds)) == list(range(1, 26))


def fitted(raw, process, regions):
    def at_voxels(data):
        return {name: data[where] for name, where in scored_voxels(regions, SETTINGS).items()}

    blind = [
        at_voxels(process(np.delete(raw, fold, 3))) for fold in make_folds(ACQUISITION, SETTINGS)
    ]
    return model_fit(
        at_voxels(raw), at_voxels(process(raw)), blind, ACQUISITION, regions, SETTINGS
    )["white_matter"]


def test_a_pure_tensor_is_predicted_exactly():
    found = fitted(fibre((0.6, 0, 0.8)), lambda data: data, everywhere())
    assert (found["dti"]["held_out"]["r2"], found["dti"]["held_out"]["rmse"]) == pytest.approx(
        (1, 0), abs=1e-3
    )
    assert (
        found["csd"]["held_out"]["r2"] > 0.95
    )  # harmonics of order 4 do not hold a tensor exactly
    assert found["csd"]["held_out"]["rmse"] < 40


def shuffled(data):
    return data[..., np.r_[0, 1 + np.random.default_rng(0).permutation(data.shape[3] - 1)]]


def averaged(data):
    return np.concatenate(
        [data[..., :1], 0 * data[..., 1:] + data[..., 1:].mean(3, keepdims=True)], 3
    )


@pytest.mark.parametrize("cheat", [shuffled, averaged])
def test_losing_directions_scores_clearly_worse_than_raw(regions, cheat):
    raw, spoilt = (fitted(SCAN.noisy, process, regions) for process in (lambda data: data, cheat))
    for model in ("dti", "csd"):
        assert spoilt[model]["held_out"]["r2"] < raw[model]["held_out"]["r2"] - 0.4


def test_tensor_maps_and_ten_directions():
    data = fibre((0, 0.6, 0.8))
    maps, fa = tensor_maps(data, ACQUISITION, EVERYWHERE), 1.4 / np.sqrt(1.7**2 + 2 * 0.3**2)
    assert [maps[name][0, 0, 0] for name in ("fa", "md", "ad", "rd")] == pytest.approx(
        [fa, 2.3e-3 / 3, 1.7e-3, 0.3e-3], rel=1e-4
    )
    assert maps["colour_fa"][0, 0, 0] == pytest.approx([0, 0.6 * fa, 0.8 * fa], abs=1e-4)
    data[..., 11:] = 1  # these must not be used
    found = ten_direction_test(data, maps | {"fa": maps["fa"] - 0.1}, ACQUISITION, EVERYWHERE)
    assert (found["fa"]["psnr"], found["md"]["ssim"]) == pytest.approx((20, 1), abs=1e-3)


def test_errors_against_a_reference():
    truth, regions = fibre((1, 0, 0)), everywhere()
    peak = truth[..., 1:].max()
    assert image_errors(truth + peak / 100, truth, ACQUISITION, regions)["psnr"] == pytest.approx(
        40
    )
    assert image_errors(truth, truth, ACQUISITION, regions)["ssim"] == 1
    turned = tensor_errors(
        fibre((np.sqrt(0.75), 0.5, 0), 1.8e-3, 0.4e-3), truth, truth, ACQUISITION, regions
    )
    assert (turned["angle"], turned["md_rmse"], turned["fa_rmse"]) == pytest.approx(
        (30, 1e-4, 0.057), rel=0.02
    )
    assert tensor_errors((truth + averaged(truth)) / 2, truth, truth, ACQUISITION, regions)[
        "contrast_kept"
    ] == pytest.approx(0.5)


def test_kspace_repeats_have_the_noise_asked_for():
    clean = phantom().clean[..., 0]
    np.testing.assert_allclose(kspace_repeats(clean, 0, 2)[..., 1], clean, atol=0.01)
    noisy, sigma = kspace_repeats(clean, 0.01, 20, coils=4), 0.01 * clean.max()
    assert noisy[clean > 900].std(1, ddof=1).mean() == pytest.approx(sigma, rel=0.05)
    assert np.mean(noisy[clean < 1] ** 2) == pytest.approx(8 * sigma**2, rel=0.05)


@pytest.mark.parametrize("volumes", [4, 13])
def test_patch2self_is_the_regression_of_each_volume_on_the_others(volumes):
    order = np.roll(np.arange(volumes), 2)  # a lone b0 that is not first
    data, table = phantom().noisy[..., order], phantom().gradients.select(order)
    out = REGISTRY["patch2self"].load().denoise(data, table)
    others = np.c_[
        data[..., table.weighted][..., :-1].reshape(-1, volumes - 2), np.ones(data[..., 0].size)
    ]
    expected = others @ np.linalg.lstsq(others, data[..., -1].ravel(), rcond=None)[0]
    np.testing.assert_allclose(out[..., -1].ravel(), expected, atol=0.1)
    assert (out[..., 2] == data[..., 2]).all()


@pytest.mark.parametrize("name", ["mppca", "dwidenoise", "ascm"])
def test_peers_denoise_and_a_focus_changes_nothing_in_it(name, tmp_path, monkeypatch):
    if name == "dwidenoise" and not shutil.which(name):
        pytest.skip("MRtrix3 is not installed")
    monkeypatch.chdir(tmp_path)
    scan, focus = phantom(snr=6), np.zeros(phantom().brain.shape, bool)
    focus[12, 14, 5] = True
    whole, focused = (
        REGISTRY[name].load().denoise(scan.noisy, scan.gradients, focus=f) for f in (None, focus)
    )
    assert gain_db(scan, whole) > 0.5
    np.testing.assert_allclose(focused[focus], whole[focus], rtol=1e-4)


def test_ascm_does_no_harm_to_the_b0_of_a_coarse_scan():
    scan = phantom(6, snr=30)
    assert tissue_sigma(prepared(scan).stack) == pytest.approx(scan.sigma, rel=0.2)
    out = REGISTRY["ascm"].load().denoise(scan.noisy, scan.gradients)
    before, after = ((x - scan.clean)[scan.brain, 0].std() for x in (scan.noisy, out))
    assert after < 1.02 * before


@pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning")
@pytest.mark.parametrize("has_phase", [True, False])
def test_ascm_removes_the_floor_once(has_phase):
    scan = phantom(6, (24, 28, 6), snr=5)
    data, table = complex_series(scan) if has_phase else scan.noisy, scan.gradients
    out = denoise(data, table.bvals, table.bvecs, method="ascm", rician=not has_phase)
    deep = ndimage.binary_erosion(scan.brain, np.ones((5, 5, 1)))  # it blurs the edge
    bias = (abs(out) - scan.clean)[deep][:, table.weighted].mean()
    assert abs(bias) < 0.1 * scan.sigma


def test_ascm_keeps_a_lone_slice():
    data = phantom(6, (32, 36, 4)).noisy[:, :, 2:3]
    assert 0 < (REGISTRY["ascm"].load().denoise(data, None) - data).std() < phantom().sigma


def test_dipys_fbc_is_given_millimetres(tmp_path, monkeypatch):
    scan, given = phantom(15, (32, 36, 20)), []

    def spy(lines, table, num_threads):
        given.extend(lines)
        return SimpleNamespace(get_points_rfbc_thresholded=lambda *_, **__: (None, None, [1.0]))

    monkeypatch.setattr("dipy.denoise.enhancement_kernel.EnhancementKernel", lambda *_, **__: None)
    monkeypatch.setattr("dipy.tracking.fbcmeasures.FBCMeasures", spy)
    monkeypatch.chdir(tmp_path)
    dwi, settings = save_scan(tmp_path / "dwi.nii", scan), {"dipy_fbc": True, "max_seeds": 20}
    regions, _ = measures.find_regions(dwi)
    measures.track_bundle(dwi, dwi, regions, evaluation=EvaluationSettings(**settings))
    assert np.linalg.norm(np.diff(given[0], axis=0), axis=1) == pytest.approx(0.5, abs=0.01)

"""The denoisers that learn nothing."""

import numpy as np
import pytest
from scipy import ndimage

from pydra_difusion import denoise
from pydra_difusion.evaluation.scanner import complex_series
from pydra_difusion.method.denoiser import load_denoiser
from pydra_difusion.method.denoisers.classical.denoisers import tissue_sigma
from pydra_difusion.method.registry import REGISTRY
from tests.helpers import gain_db, phantom
from tests.method.scans import prepared

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("volumes", [4, 13])
def test_patch2self_is_the_regression_of_each_volume_on_the_others(volumes):
    order = np.roll(np.arange(volumes), 2)  # a lone b0 that is not first
    data, table = phantom().noisy[..., order], phantom().gradients.select(order)
    out = load_denoiser(REGISTRY["patch2self"]).denoise(data, table)
    others = np.c_[
        data[..., table.weighted][..., :-1].reshape(-1, volumes - 2), np.ones(data[..., 0].size)
    ]
    expected = others @ np.linalg.lstsq(others, data[..., -1].ravel(), rcond=None)[0]
    np.testing.assert_allclose(out[..., -1].ravel(), expected, atol=0.1)
    assert (out[..., 2] == data[..., 2]).all()


@pytest.mark.parametrize("name", ["mppca", "ascm"])
def test_peers_denoise_and_a_focus_changes_nothing_in_it(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan, focus = phantom(snr=6), np.zeros(phantom().brain.shape, bool)
    focus[12, 14, 5] = True
    whole, focused = (
        load_denoiser(REGISTRY[name]).denoise(scan.noisy, scan.gradients, focus=f)
        for f in (None, focus)
    )
    assert gain_db(scan, whole) > 0.5
    np.testing.assert_allclose(focused[focus], whole[focus], rtol=1e-4)


def test_ascm_does_no_harm_to_the_b0_of_a_coarse_scan():
    scan = phantom(6, snr=30)
    assert tissue_sigma(prepared(scan).stack) == pytest.approx(scan.sigma, rel=0.2)
    out = load_denoiser(REGISTRY["ascm"]).denoise(scan.noisy, scan.gradients)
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
    assert 0 < (load_denoiser(REGISTRY["ascm"]).denoise(data, None) - data).std() < phantom().sigma

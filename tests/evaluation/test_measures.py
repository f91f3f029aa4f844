"""SNR, tensor maps and errors, each on a case whose answer is known."""

import numpy as np
import pytest

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.reference import image_errors, tensor_errors
from pydra_difusion.evaluation.regions import Regions
from pydra_difusion.evaluation.snr import snr_and_cnr
from pydra_difusion.evaluation.tensor_maps import ten_direction_test, tensor_maps
from tests.evaluation.cases import ACQUISITION, EVERYWHERE, averaged, everywhere, fibre

pytestmark = pytest.mark.filterwarnings("ignore")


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

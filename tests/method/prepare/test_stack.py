"""Which volumes and voxels are measurements, and which are tissue."""

import numpy as np
import pytest
from scipy import ndimage

from pydra_difusion import DifusionWarning, denoise
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.method.prepare.components import Components
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.scan.series import scan_from_arrays
from tests.helpers import TINY, phantom
from tests.method.scans import SHAPE, measured

SCAN = phantom(12, SHAPE, b0s=2)
LOGS = np.log(SCAN.noisy)
DERIVED = {
    "trace": np.exp(LOGS[..., 2:].mean(3)),
    "mean": SCAN.noisy[..., 2:].mean(3),
    "copy": SCAN.noisy[..., 0],
    "adc": (1000 * (LOGS[..., 0] - LOGS[..., 2:].mean(3))).clip(0, 4095),
}


@pytest.mark.parametrize("stored", [np.float32, np.round])
@pytest.mark.parametrize("kind", DERIVED)
def test_a_computed_volume_is_found_wherever_it_stands(kind, stored):
    for place in (1, 14):
        data = stored(np.insert(SCAN.noisy, place, DERIVED[kind], 3))
        stack = Stack(scan_from_arrays(data, None, None, None, 2, 50))
        assert np.setdiff1d(range(15), stack.volumes).tolist() == [place]


def test_an_adc_map_with_no_table_passes_through_and_changes_nothing():
    with pytest.warns(DifusionWarning, match=r"volume 14 \(counted from 0\).*computed"):
        out = denoise(np.insert(SCAN.noisy, 14, DERIVED["adc"], 3), **TINY)
    assert (out[..., 14] == DERIVED["adc"]).all()
    assert (out[..., :14] == denoise(SCAN.noisy, **TINY)).all()


@pytest.mark.parametrize("counts", [0.8, 1.5, 3])
def test_noise_of_a_few_counts_is_not_taken_for_a_computed_volume(counts):
    scan = make_phantom({3500: 20}, 6, 8, SHAPE)
    stack = Stack(
        scan_from_arrays(np.round(scan.noisy * counts / scan.sigma), None, None, None, 2, 50)
    )
    assert (len(stack.volumes), stack.step, stack.clipped, stack.notes) == (26, 1, False, [])


def test_a_bright_rim_of_fat_does_not_hide_the_tissue():
    outer, inner = (ndimage.binary_dilation(SCAN.brain, np.ones((n, n, 1))) for n in (5, 3))
    data = SCAN.noisy + 10 * SCAN.clean.max() * (outer & ~inner)[..., None]
    stack = Stack(scan_from_arrays(data, None, None, None, 2, 50))
    assert stack.to_image(stack.tissue)[SCAN.brain].mean() > 0.9


def test_a_background_of_one_constant_is_no_measurement():
    scan = phantom()
    filled = np.where(scan.brain[..., None], scan.noisy, 7)
    stack = measured(scan, filled).stack
    assert (stack.to_image(stack.valid) == scan.brain).all()


def test_a_scan_whose_small_values_were_stored_as_zero_keeps_its_floor():
    scan = phantom(12, SHAPE)
    thresholded = scan.noisy * (scan.noisy > scan.sigma)
    assert "clipped its darkest values" in measured(scan, thresholded).why_the_floor_stays


def test_components_beyond_the_networks_are_filtered_if_they_hold_signal():
    variance = np.r_[np.full(65, 50), 2, 1.05].astype("f4")
    components = Components(np.zeros(67, "f4"), np.eye(67, dtype="f4"), variance)
    raw = np.ones((67, 2, 2), "f4")
    out = components.to_volumes(components.to_channels(raw), raw)
    assert out[63:, 0, 0] == pytest.approx([1, 0.98, 0.5, 0])

import numpy as np
import pytest
from scipy import ndimage

from pydra_difusion.method.noise.estimate import estimate_noise
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.scan.series import scan_from_arrays
from tests.helpers import phantom

SHAPE = (48, 54, 30)


def measure(data):
    stack = Stack(scan_from_arrays(data, None, None, None, 2, 50))
    return estimate_noise(stack), stack


@pytest.mark.parametrize(("directions", "snr"), [(6, 15), (30, 15), (30, 5), (30, 100), (90, 20)])
def test_sigma_is_within_a_tenth_and_white_noise_is_white(directions, snr):
    scan = phantom(directions, SHAPE, snr=snr)
    noise, stack = measure(scan.noisy)
    assert np.median(stack.to_image(noise.sigma)[scan.brain]) == pytest.approx(scan.sigma, rel=0.1)
    assert abs(noise.autocorrelation[3, 4]) < 0.1
    assert not noise.warnings


def test_uneven_coloured_noise_is_followed():
    clean = phantom(20, SHAPE).clean
    n = ndimage.correlate1d(
        np.random.default_rng(0).normal(size=clean.shape), np.sqrt([0.5, 0.5]), 0
    )
    sigma = np.linspace(30, 90, SHAPE[1])[None, :, None] * np.ones(SHAPE)
    noise, stack = measure(clean + sigma[..., None] * n)
    assert np.median(abs(stack.to_image(noise.sigma) / sigma - 1)) < 0.06
    assert noise.autocorrelation[[3, 4], [4, 3]] == pytest.approx([0.5, 0], abs=0.06)


def test_zeros_stay_out_of_the_estimate():
    scan = phantom(20, SHAPE)
    noise, stack = measure(scan.noisy * scan.brain[..., None])
    assert np.percentile(stack.to_image(noise.sigma)[scan.brain], [5, 95]) == pytest.approx(
        scan.sigma, rel=0.15
    )


def test_resampled_noise_does_not_look_raw():
    noise, _ = measure(ndimage.shift(phantom(20, SHAPE).noisy, (0.3, 0.4, 0.3, 0), order=1))
    assert "does not look raw" in noise.warnings[0]


@pytest.mark.parametrize("slices", [30, 3])
def test_the_air_does_not_lower_the_spread_in_the_rim_of_the_tissue(slices):
    scan = phantom(30, (*SHAPE[:2], slices))
    noise, stack = measure(scan.noisy)
    rim = scan.brain & ~ndimage.binary_erosion(scan.brain, np.ones((5, 5, 1)))
    in_units = (scan.noisy - scan.clean) / stack.to_image(noise.magnitude_std)[..., None]
    assert in_units[rim].std() == pytest.approx(1, abs=0.12)

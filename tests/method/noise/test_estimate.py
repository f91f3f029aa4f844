import numpy as np
import pytest
from scipy import ndimage

from pydra_difusion.evaluation.scanner import moved
from pydra_difusion.method.noise import estimate
from pydra_difusion.method.noise.estimate import estimate_noise
from pydra_difusion.method.noise.model import magnitude_mean
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.scan.series import scan_from_arrays
from tests.helpers import phantom
from tests.method.scans import magnitude, measured, volume_sigma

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
    assert not noise.notes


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
    assert "does not look like raw data" in noise.notes[0]


@pytest.mark.parametrize("slices", [30, 3])
def test_the_air_does_not_lower_the_spread_in_the_rim_of_the_tissue(slices):
    scan = phantom(30, (*SHAPE[:2], slices))
    noise, stack = measure(scan.noisy)
    rim = scan.brain & ~ndimage.binary_erosion(scan.brain, np.ones((5, 5, 1)))
    in_units = (scan.noisy - scan.clean) / stack.to_image(noise.magnitude_std)[..., None]
    assert in_units[rim].std() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    ("directions", "snr", "slices", "motion"),
    [(3, 100, 12, 0), (1, 170, 2, 0), (30, 130, 1, 3), (20, 130, 3, 3), (60, 110, 2, 1)],
)
def test_anatomy_and_motion_do_not_pass_for_noise_and_that_is_told(directions, snr, slices, motion):
    scan = phantom(directions, (44, 48, 12), snr=snr)
    scan = moved(scan, motion) if motion else scan
    prepared = measured(scan, scan.noisy[:, :, 6 - slices // 2 :][:, :, :slices])
    assert volume_sigma(prepared) == pytest.approx(scan.sigma, rel=0.2)
    assert f"{prepared.noise.lowered_by:.1f} times" in prepared.why_the_floor_stays
    assert prepared.noise.confidence < 0.8


def test_quiet_air_does_not_lower_noise_that_the_tissue_bears_out():
    scan = phantom(20, SHAPE)
    depth = ndimage.gaussian_filter(scan.brain.astype(float), 6)
    sigma = scan.sigma * (0.3 + depth)
    noise, stack = measure(magnitude(scan.clean, sigma[..., None]))
    assert noise.lowered_by == 1
    assert 0.88 < np.median((stack.to_image(noise.sigma) / sigma)[scan.brain]) < 1.05


@pytest.mark.parametrize("counts", [0.8, 1.5, 3])
def test_rounding_counts_as_noise_but_not_toward_the_floor(counts):
    scan = phantom(20, SHAPE, snr=25)
    noise, stack = measure(np.round(scan.noisy * counts / scan.sigma))
    inside = stack.from_image(ndimage.binary_erosion(scan.brain, iterations=2))
    assert np.median(noise.sigma[inside]) == pytest.approx(counts, rel=0.04)
    assert np.median(noise.magnitude_std[inside]) == pytest.approx(
        np.hypot(counts, 12**-0.5), rel=0.04
    )


def test_stripes_that_hide_the_noise_are_a_reason_to_leave_a_scan_alone():
    scan = phantom(1, SHAPE, snr=60)
    stripes = 20 * scan.sigma * np.sin(2.5 * np.indices(SHAPE[:2]).sum(0) + [[[0]], [[1]]])
    noise, _ = measure(abs(scan.noisy[:, :, 15:16] + np.moveaxis(stripes, 0, -1)[:, :, None]))
    assert "stripes" in noise.failure


def test_a_bright_rim_of_fat_that_moves_does_not_pass_for_noise():
    scan, rng = phantom(6, (44, 48, 12), snr=5), np.random.default_rng(0)
    outer, inner = (ndimage.binary_dilation(scan.brain, np.ones((n, n, 1))) for n in (5, 3))
    still = scan.clean + 4 * scan.clean.max() * np.roll(outer & ~inner, 5, 1)[..., None]
    volumes = [ndimage.shift(still[..., v], [*rng.normal(size=2), 0.3]) for v in range(7)]
    prepared = measured(scan, magnitude(np.stack(volumes, 3), scan.sigma))
    assert volume_sigma(prepared).max() == pytest.approx(scan.sigma, rel=0.15)


def test_a_thick_scan_is_read_sparsely_in_its_air_and_to_the_same_effect(monkeypatch):
    head = phantom(8, (28, 32, 48))
    clean = np.pad(head.clean, ((14, 14), (14, 14), (0, 0), (0, 0)))
    sigma = head.sigma * np.linspace(0.4, 1.6, clean.shape[1])[:, None] * np.ones(clean.shape[:3])
    fits, fit = [], estimate._Fit
    monkeypatch.setattr(estimate, "_Fit", lambda *given: fits.append(fit(*given)) or fits[-1])
    data = magnitude(clean, sigma[..., None])
    noise, stack = measure(data)
    monkeypatch.setattr("pydra_difusion.method.noise.patches._THICK_SCAN", 49)
    patches, change = fits[0].patches, abs(noise.sigma / measure(data)[0].sigma - 1)
    assert (patches.sigma[patches.tissue == 0] > 0).mean() == pytest.approx(0.25, abs=0.05)
    assert patches.background[fits[0].dark].min() > 0.3
    assert np.median(change[stack.tissue]) < 0.03
    assert np.median(change[~stack.tissue]) < 0.06


def test_a_thin_dim_scan_whose_noise_varies_gets_its_level():
    scan = phantom(64, (64, 64, 12), snr=8)
    clean = (scan.clean * (0.05 + 0.3 * scan.tissues["white matter"][..., None]))[:, :, 5:8]
    x, y = np.indices((64, 64, 1, 1))[:2] / 32 - 1
    sigma = scan.sigma * (0.6 + np.exp(-(x**2 + y**2) / 0.3))
    prepared = measured(scan, raw := magnitude(clean, sigma))
    noise = (raw - magnitude_mean(clean / sigma) * sigma).T[1:] / prepared.noise.magnitude_std
    assert noise[:, prepared.stack.tissue].std() == pytest.approx(1, abs=0.02)

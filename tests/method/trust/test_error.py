"""The error bars are as large as the errors, and draws err as the result does."""

import functools

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.regions import RegionalMeans, repeats_of, spread
from pydra_difusion import InputError, Runtime, Settings, denoise
from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.scanner import complex_series, moved
from pydra_difusion.method.noise.model import magnitude_mean
from pydra_difusion.method.pipeline import train_model
from pydra_difusion.method.trust.error import ErrorBars
from tests.helpers import TINY, phantom
from tests.method.scans import measured

pytestmark = pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning")
SHAPE, DRAWS = (36, 42, 12), 12


def run(scan, data=None, **options):
    table, options = scan.gradients, {"preset": "fast", "threads": 1} | options
    return denoise(scan.noisy if data is None else data, table.bvals, table.bvecs, **options)


def with_floor(scan):
    return magnitude_mean(scan.clean / scan.sigma) * scan.sigma


def rms(values):
    return np.sqrt(np.mean(abs(values) ** 2))


@functools.cache
def plain():
    scan = phantom(20, SHAPE)
    out, error, draws = run(scan, error=True, draws=DRAWS, rician=False)
    return scan, out, error, list(draws)


def test_the_error_is_right_in_each_tissue_and_at_each_size():
    scan, out, error, _ = plain()
    actual, size = out - with_floor(scan), (error**2).mean(3)
    fifth = np.digitize(size, np.quantile(size[scan.brain], [0.2, 0.4, 0.6, 0.8]))
    for where in (*scan.tissues.values(), *(scan.brain & (fifth == n) for n in range(5))):
        assert 0.85 < rms(error[where]) / rms(actual[where]) < 1.15


def test_intervals_from_draws_cover_the_truth():
    scan, out, _, draws = plain()
    acquisition = Acquisition(scan.affine, scan.gradients)
    fits = [acquisition.fit_tensor(each[scan.brain]) for each in (with_floor(scan), out, *draws)]
    for name, where in (("fa", scan.tissues["white matter"][scan.brain]), ("md", ...)):
        truth, found, *drawn = (getattr(fit, name)[where] for fit in fits)
        standard_error = np.sqrt(np.mean((drawn - found) ** 2, 0))
        assert 0.9 < np.mean(abs(found - truth) < 2 * standard_error) < 0.98


def test_draws_share_their_errors_between_volumes_and_neighbours_as_the_result_does():
    scan, out, _, draws = plain()

    def shared(error):
        """Of the error's size, what a mean keeps; independent ones would keep about 0.2."""
        means = error.mean(3), ndimage.uniform_filter(error, (3, 3, 3, 1))
        return [rms(mean[scan.brain]) / rms(error[scan.brain]) for mean in means]

    drawn = np.mean([shared(draw - out) for draw in draws], 0)
    assert drawn == pytest.approx(shared(out - with_floor(scan)), rel=0.15)
    assert drawn.min() > 0.3


def test_the_spread_of_draws_is_the_repeatability_of_regions_of_every_size():
    scan = phantom(12, (48, 56, 16))
    means = RegionalMeans(scan.gradients, scan.tissues["white matter"])
    first, *others = repeats_of(scan, 6)
    out, _, draws = run(scan, first, draws=8)
    actual = spread([means(out), *(means(run(scan, other)) for other in others)])
    ratios = spread([means(draw) for draw in draws]) / actual
    assert 0.7 < ratios.min() <= ratios.max() < 1.4


def test_draws_for_a_region_are_those_of_the_whole_scan_there():
    scan, settings = phantom(20, (60, 64, 8)), Settings(preset="fast")
    raw = measured(scan)
    model = train_model([lambda: raw], settings, Runtime())
    bars = ErrorBars(raw, run(scan), model, settings, Runtime(precision="float32"))
    region = np.zeros_like(scan.brain)
    region[22:38, 20:40, 2:6] = True
    part, whole = (each.draw(1)[region] for each in (bars.within(region), bars))
    assert 0 < rms(part - whole) < 0.03 * scan.sigma


def test_asking_does_not_change_the_result():
    scan, out, _, draws = plain()
    np.testing.assert_array_equal(run(scan, rician=False), out)
    fewer = run(scan, draws=1, rician=False)
    assert fewer.error is None
    fewer.denoised[:] = 0
    np.testing.assert_array_equal(list(fewer.draws), draws[:1])


@pytest.mark.parametrize("kind", ["detail", "rician", "phase", "complex", "motion"])
def test_the_error_follows_each_option(kind):
    scan = phantom(12, SHAPE, snr=8 if kind == "rician" else 15)
    data, options, truth = None, {}, scan.clean
    if kind == "detail":
        options, truth = {"detail": 0.95}, with_floor(scan)
    elif kind == "rician":
        options = {"rician": True}
    elif kind == "motion":
        scan = moved(scan, 0.6)
        truth = with_floor(scan)
    else:
        data = complex_series(scan)
        if kind == "phase":
            data, options = abs(data), {"phase": np.angle(data)}
    out, error, (draw,) = run(scan, data, error=True, draws=1, **options)
    assert (error.dtype, draw.dtype) == (np.float32, out.dtype)
    actual = rms((abs(out) - truth)[scan.brain])
    assert rms(error[scan.brain]) == pytest.approx(actual, rel=0.15)
    assert rms((draw - out)[scan.brain]) == pytest.approx(actual, rel=0.25)


def test_what_was_not_denoised_has_the_error_of_its_noise_and_what_was_not_measured_none():
    scan = phantom()
    data, mask = scan.noisy.copy(), scan.brain.copy()
    data[12, 14, 5, 3], data[..., 7], mask[:8] = np.nan, 0, False
    out, error, (draw,) = run(scan, data, mask=mask, error=True, draws=1, **TINY)
    assert error[12, 14, 5, 3] == error[..., 7].max() == 0
    assert np.median(error[scan.brain & ~mask][:, 0]) == pytest.approx(scan.sigma, rel=0.15)
    noise = (draw - data)[scan.brain & ~mask][:, 0]
    assert (noise.mean(), noise.std()) == pytest.approx((0, scan.sigma), abs=0.15 * scan.sigma)
    np.testing.assert_array_equal(np.isnan(draw), np.isnan(out))
    assert np.isfinite(error).all()


def test_no_dark_value_of_a_draw_is_taken_for_one_that_was_not_measured():
    scan = phantom(12, snr=4)
    out, _, (draw,) = run(scan, draws=1, rician=False)
    assert (draw[out > 1.5 * scan.sigma] > 0).mean() > 0.9995


def test_outside_the_mask_a_scan_with_a_phase_has_its_draws_about_the_result():
    scan = phantom()
    data = complex_series(scan)
    out, _, (draw,) = run(scan, abs(data), phase=np.angle(data), mask=scan.brain, draws=1)
    assert abs((draw - out)[~scan.brain].mean()) < 0.15 * scan.sigma


def test_a_scan_whose_noise_is_unknown_has_an_unknown_error():
    _, error, (draw,) = run(phantom(), np.ones_like(phantom().noisy), error=True, draws=1)
    assert np.isnan([error, draw]).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "mppca", "preset": "default", "error": True}, "mppca cannot tell"),
        *(({"draws": count}, "from 0 to 999") for count in (-1, 2.5, True, 1000)),
    ],
)
def test_what_cannot_be_given_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        run(phantom(), **options)

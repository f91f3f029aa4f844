"""The floor of a magnitude: its moments, its coils, and its removal."""

import numpy as np
import pytest

from pydra_difusion import DifusionWarning, Runtime, denoise
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.evaluation.scanner import from_coils
from pydra_difusion.method.noise.model import (
    add_floor,
    magnitude_mean,
    magnitude_variance,
    remove_floor,
)
from pydra_difusion.method.prepare.prepared import prepare_scan
from pydra_difusion.scan.series import scan_from_arrays
from tests.helpers import phantom
from tests.method.scans import SHAPE, measured

SCAN = make_phantom({1000: 6, 3500: 12}, 2, 10, (36, 40, 10))


def test_the_moments_of_eight_coils_match_a_simulation():
    signal = np.array([1, 2, 5, 100])
    magnitude = np.sqrt(np.random.default_rng(0).noncentral_chisquare(16, signal**2, (400_000, 4)))
    assert magnitude_variance(magnitude.mean(0), 8) == pytest.approx(magnitude.var(0), abs=0.01)
    assert magnitude_mean(signal, 8) == pytest.approx(magnitude.mean(0), abs=0.01)
    assert remove_floor(magnitude.mean(0), 8) == pytest.approx(signal, abs=0.05)
    assert add_floor(remove_floor(means := np.linspace(1, 9), 8), 8) == pytest.approx(
        means, abs=0.01
    )


@pytest.mark.parametrize("coils", [64, 128])
def test_the_moments_of_very_many_coils_match_a_simulation(coils):
    signal = np.arange(2.0, 30)
    squares = np.random.default_rng(0).noncentral_chisquare(2 * coils, signal**2, (100_000, 28))
    magnitude = np.sqrt(squares)
    assert magnitude_mean(signal, coils) == pytest.approx(magnitude.mean(0), abs=0.01)
    assert magnitude_variance(magnitude.mean(0), coils) == pytest.approx(magnitude.var(0), abs=0.02)


@pytest.mark.parametrize("coils", [1, 4, 16])
def test_the_coils_are_counted_in_the_air(coils):
    prepared = measured(SCAN, from_coils(SCAN, coils).noisy, "auto")
    assert prepared.noise.coils == pytest.approx(coils, rel=0.1)
    assert np.median(prepared.noise.sigma) == pytest.approx(SCAN.sigma, rel=0.06)


def test_with_no_air_the_coils_cannot_be_counted():
    prepared = measured(SCAN, SCAN.noisy * SCAN.brain[..., None], "auto")
    assert (prepared.noise.coils, prepared.noise.coils_in_air) == (1, None)


def test_the_floor_of_many_coils_is_removed_and_a_wrong_count_is_told():
    scan = from_coils(phantom(12, (36, 40, 10), snr=12), 8)
    with pytest.warns(DifusionWarning, match=r"background suggests [78]\.\d coils"):
        rician = denoise(scan.noisy, scan.gradients.bvals, coils=1, preset="fast")
    out = denoise(scan.noisy, scan.gradients.bvals, preset="fast")
    right, wrong = (np.mean((x - scan.clean)[scan.brain]) / scan.sigma for x in (out, rician))
    assert abs(right) < 0.1 < 0.9 < wrong


@pytest.mark.parametrize(("stored", "lost"), [(np.floor, 0.5), (np.round, 0), (np.asarray, 0)])
def test_values_whose_fraction_was_cut_off_are_told_from_rounded_ones(stored, lost):
    scan = phantom(20, (56, 64, 24))
    data = stored(scan.noisy * 5 / scan.sigma)
    assert (
        prepare_scan(scan_from_arrays(data, None, None, None, 2, 50), Runtime()).noise.truncation
        == lost
    )


def test_real_values_that_were_clipped_have_no_rician_floor_to_remove():
    scan = make_phantom({3000: 12}, 2, 8, SHAPE)
    raw, table = np.random.default_rng(0).normal(scan.clean, scan.sigma).clip(0), scan.gradients
    with pytest.warns(DifusionWarning, match="floor was not removed.*clipped its darkest"):
        out = denoise(raw, table.bvals, table.bvecs, preset="fast")
    assert (out == denoise(raw, table.bvals, table.bvecs, rician=False, preset="fast")).all()

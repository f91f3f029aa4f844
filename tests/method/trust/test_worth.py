"""The default, judged in the maps and by its crossings, against phantoms' truths."""

import functools

import numpy as np
import pytest

from pydra_difusion import Settings
from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.control import harmonic_fit
from pydra_difusion.evaluation.crossings import crossings_found
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.evaluation.regional import kurtosis_map
from pydra_difusion.evaluation.worth import against_reference, against_repeat
from pydra_difusion.scan.series import scan_from_arrays
from tests.method.scans import denoise_scan, magnitude

PROTOCOLS = {"one shell": ({1000: 30}, 2, 12), "two shells": ({1000: 20, 2500: 20}, 3, 12)}


@functools.cache
def run(protocol, table=True):
    scan = make_phantom(*PROTOCOLS[protocol], (48, 56, 18))
    bvals, bvecs = scan.gradients.bvals, scan.gradients.bvecs if table else None
    raw = scan_from_arrays(scan.noisy, bvals, bvecs, None, 2, 50)
    prepared, outcome = denoise_scan(raw, Settings(preset="fast"))
    acquisition, white = Acquisition(scan.affine, scan.gradients), scan.brain.copy()
    white[scan.brain] = acquisition.fit_tensor(scan.clean[scan.brain]).fa > 0.35
    return scan, prepared.result(False), outcome.calibration.worth, acquisition, white


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_run_knows_its_worth(protocol):
    scan, out, told, acquisition, white = run(protocol)
    true = against_reference(out[white], scan.noisy[white], scan.clean[white], acquisition)
    assert told == pytest.approx(true, rel=0.3)
    assert min(true.values()) > 1.7


def test_a_scan_with_no_directions_has_no_worth_to_tell():
    assert run("one shell", table=False)[2] is None


@pytest.mark.parametrize("table", [True, False])
def test_crossings_are_found_more_often_than_in_the_raw_scan(table):
    scan, out, _, acquisition, white = run("one shell", table)
    raw, ours, fitted = (
        crossings_found(each[white], scan.clean[white], scan.clean[scan.callosum], acquisition)
        for each in (scan.noisy, out, harmonic_fit(scan.noisy, scan.gradients))
    )
    assert ours["found"] > raw["found"] + (0.25 if table else 0.1)
    assert fitted["found"] < 0.1
    assert ours["false"] < raw["false"]


def test_kurtosis_loses_the_bias_of_the_floor():
    scan, out, _, acquisition, white = run("two shells")
    true, raw, ours = (
        kurtosis_map(x, acquisition, white)[white] for x in (scan.clean, scan.noisy, out)
    )
    assert abs(np.median(ours - true)) < 0.3 * np.median(raw - true)


@pytest.mark.parametrize("judge", [against_reference, against_repeat])
def test_the_mean_of_four_scans_is_worth_four(judge):
    scan, _, _, acquisition, white = run("one shell")
    clean = np.tile(scan.clean[white], (10, 1))
    repeat, *four = magnitude(np.stack([clean] * 5), scan.sigma / 3)
    other = repeat if judge is against_repeat else clean
    found = judge(np.mean(four, 0), four[0], other, acquisition)
    assert [found["fa"], found["md"]] == pytest.approx([4, 4], rel=0.2)

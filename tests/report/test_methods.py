"""The methods paragraph says what was done, and nothing else."""

import json

import numpy as np
import pytest

from pydra_difusion import Settings
from pydra_difusion.method.migrate import migrate_sidecar
from pydra_difusion.report.methods import denoising_methods, planned_methods
from tests.helpers import ROOT, phantom, save_scan, sidecar


def stored(version=2, settings=(), **fields):
    run = json.loads((ROOT / "tests" / "formats" / f"v{version}" / "sidecar.json").read_text())
    return denoising_methods(
        migrate_sidecar(run | {"settings": run["settings"] | dict(settings)} | fields)
    )


def test_a_report_does_not_claim_training_that_did_not_happen(difusion, dwi, tmp_path):
    out, report = tmp_path / "out.nii", tmp_path / "report.html"
    difusion("denoise", dwi, out, "--preset", "fast", "--rician", "--report", report).succeeded()
    text = report.read_text().partition("<h2>Methods</h2>")[2].partition("</p>")[0]
    assert "pretrained on simulated scans" in text
    assert "was not trained further" in text
    assert "noise floor was then removed" in text
    assert not any(words in text for words in ("was trained", "self-supervised", "aligned"))


def test_a_floor_that_was_asked_for_and_left_is_not_claimed(difusion, tiny, tmp_path):
    scan = phantom()
    signed = scan.clean + np.random.default_rng(0).normal(0, scan.sigma, scan.clean.shape)
    dwi, out = save_scan(tmp_path / "dwi.nii", data=signed.astype("f4")), tmp_path / "out.nii"
    difusion("denoise", dwi, out, "--rician", *tiny).succeeded()
    text = denoising_methods(sidecar(out))
    assert "started from random weights, and was trained for 12 steps" in text
    assert "floor" not in text


def test_a_scan_that_came_back_unchanged_was_not_denoised():
    text = stored(self_check=None, warnings=["The scan was returned unchanged: it is empty."])
    assert text.startswith("DWI data were not denoised")


def test_old_sidecars_tell_what_they_know():
    first, second = stored(1), stored(2)
    assert "(preset fast, CSNR 0.9)" in first
    assert "random weights, and was trained for 24 steps" in first
    assert "earlier model, and was trained for 24 steps" in second
    assert "step 20 did best" in second
    assert "blended volume 0 (counted from 0) with up to 77% of the raw data" in second
    assert "faint" not in first + second


def test_the_version_is_that_of_the_run():
    assert "pydra-difusion 0.0.7 (" in stored(versions={"pydra-difusion": "0.0.7+abc"})


def test_training_that_was_discarded_is_not_credited():
    text = stored(settings={"init": "shipped"}, kept_step=0)
    assert "pretrained" in text
    assert "discarded" in text
    assert "was trained" not in text


def test_the_measured_detail_and_the_unchanged_volumes_are_stated():
    detail = {"asked": 0.7, "kept": 0.64, "resolution": 1.16, "kinds": {}}
    text = stored(detail=detail, unchanged_volumes=[0, 5])
    assert all(words in text for words in ("keep 64% of its size", "1.16 voxels"))
    assert "left volumes 0 and 5 (counted from 0) undenoised." in text
    assert "left volume 1 (counted" in stored(backed_off=[0, 1, 0])
    assert "blended" not in stored(backed_off=[0.002, 0])
    assert "left volumes 0 to 39 (counted" in stored(unchanged_volumes=list(range(40)))


@pytest.mark.parametrize(
    ("settings", "aligned"), [({}, True), ({"align": False}, False), ({"method": "paper"}, False)]
)
def test_motion_that_was_only_measured_is_not_called_alignment(settings, aligned):
    assert ("aligned" in stored(settings=settings, motion=[0, 0.8])) == aligned


def test_a_phase_takes_the_place_of_removing_the_floor():
    text = stored(settings={"rician": True}, phase={"from": "phase"})
    assert "complex-valued" in text
    assert "floor" not in text
    assert "χ with 8 coils" in stored(settings={"rician": True}, noise={"coils": 8})


@pytest.mark.parametrize("method", ["mppca", "dip"])
def test_a_method_without_a_model_has_no_sentence_on_training(method):
    text = stored(settings={"method": method}, start_sha256=None, steps_taken=0)
    assert "train" not in text + planned_methods(Settings(method=method))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "clean targets, and any further training"),
        ({"preset": "best"}, "or from random ones where those suited the scan better, and any"),
        ({"init": "shipped"}, "clean targets, and any further training"),
        ({"init": "random"}, "from random weights, and was trained on Recorrupted"),
        ({"preset": "fast"}, "clean targets, and any further training"),
        ({"preset": "fast", "init": "shipped"}, "clean targets, and was not trained further"),
        ({"steps": 0}, "clean targets, and was not trained further"),
        ({"rician": True}, "floor of magnitude data was removed where"),
    ],
)
def test_before_a_run_only_what_the_settings_guarantee_is_said(settings, words):
    assert words in planned_methods(Settings(**settings))


def test_joined_series_and_a_signed_result_are_stated():
    joined = {"series": [{"volumes": 7}, {"volumes": 5}], "place": 0}
    text = stored(3, {"output_type": "real"}, joined=joined, phase={"from": "radians"})
    assert "2 series, of 12 volumes in all" in text
    assert "signed real part" in text
    assert not any(words in stored(3) for words in ("as one", "signed"))

"""A gradient table that is mirrored or swapped is noticed, and a right one is left in peace."""

import json

import attrs
import numpy as np
import pytest

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.gradient_check import check_table
from pydra_difusion.evaluation.regions import find_regions
from pydra_difusion.scan.source import open_scan
from tests.helpers import DATA, needs_scans, phantom, save_scan

SCAN = phantom(15, (32, 36, 20))


def checker(data, affine, table):
    regions = find_regions(data, Acquisition(affine, table), {})

    def check(order=(0, 1, 2), signs=(1, 1, 1)):
        changed = attrs.evolve(table, bvecs=table.bvecs[:, order] * signs)
        return check_table(data, Acquisition(affine, changed), regions)

    return check


def test_the_phantoms_table():
    check = checker(SCAN.noisy, SCAN.affine, SCAN.gradients)
    assert check()["warning"] is check(signs=(-1, -1, -1))["warning"] is None
    assert "DIPY's examples" in check(signs=(-1, 1, 1))["warning"]
    assert "mirrored" in check(signs=(1, 1, -1))["warning"]
    assert "swapped" in check(order=(2, 1, 0))["warning"]


def test_an_image_stored_the_other_way_round_has_the_same_fsl_table():
    affine = SCAN.affine @ np.diag([-1, 1, 1, 1])
    check = checker(SCAN.noisy[::-1], affine, SCAN.gradients)
    assert check()["warning"] is None
    assert "mirrored" in check(signs=(-1, 1, 1))["warning"]


@needs_scans
def test_on_a_real_head_the_right_reading_is_named():
    source = open_scan(DATA / "uih_16dir" / "dwi.nii.gz")
    check = checker(source.image.read(), source.image.affine, source.gradients)
    assert check()["warning"] is None
    assert check(signs=(1, -1, 1))["best_reading"] == "x, -y, z"
    assert check(order=(1, 0, 2))["best_reading"] == "y, x, z"


@pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning")
def test_evaluate_warns_of_a_table_along_the_image_until_it_is_told(
    difusion, tmp_path, monkeypatch
):
    along_image = attrs.evolve(SCAN.gradients, bvecs=SCAN.gradients.bvecs * (-1, 1, 1))
    dwi = save_scan(tmp_path / "dwi.nii", attrs.evolve(SCAN, gradients=along_image))
    config = tmp_path / "a.toml"
    config.write_text(
        'method = "patch2self"\n[evaluation]\nmax_seeds = 5\nregion_voxels = 5\nfolds = 2\n'
    )
    words = "evaluate", dwi, "--config", config, "-q", "--work-dir", tmp_path / "work"
    answer = difusion(*words, "--out", tmp_path / "out")
    assert "looks mirrored" in answer.succeeded().err
    assert "looks mirrored" in (tmp_path / "out" / "report.html").read_text()
    metrics = json.loads((tmp_path / "out" / "metrics.json").read_text())
    assert metrics["gradient_table"]["best_reading"] == "-x, y, z"

    monkeypatch.setattr("pydra_difusion.report.page.evaluation_page", lambda *_: "")
    told = difusion(*words, "--out", tmp_path / "told", "--bvec-axes", "image")
    assert "looks mirrored" not in told.succeeded().err
    after = json.loads((tmp_path / "told" / "metrics.json").read_text())
    assert after["gradient_table"]["coherence"] == pytest.approx(
        metrics["gradient_table"]["best_coherence"], rel=0.01
    )
    assert after["evaluation"]["bvec_axes"] == "image"


def test_a_table_that_settles_its_own_axes_cannot_be_given_others(difusion, tmp_path):
    dwi, table = save_scan(tmp_path / "dwi.nii", SCAN), tmp_path / "grad.b"
    np.savetxt(table, np.c_[SCAN.gradients.bvecs, SCAN.gradients.bvals])
    answer = difusion("evaluate", dwi, "--bvec", table, "--bvec-axes", "image", "--out", tmp_path)
    answer.refused(table, "MRtrix")

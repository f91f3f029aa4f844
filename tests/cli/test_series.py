"""Several series in one command."""

import json

import numpy as np
import pytest

from pydra_difusion import denoise_joined
from pydra_difusion.evaluation.scanner import complex_series
from pydra_difusion.scan.formats import open_image
from pydra_difusion.scan.source import open_scan
from tests.helpers import TINY, load, phantom, save, save_scan, sidecar

RUNS = phantom(6), phantom(4)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("more", ["", "-w work --report b.html"])
def test_each_series_has_its_own_table_phase_and_outputs(difusion, tiny, tmp_path, more):
    series = [gain * complex_series(run, 0, gain) for run, gain in zip(RUNS, (1, 2), strict=True)]
    series[1][3, 3, 3, 3] = np.nan
    for name, run, z in zip("ab", RUNS, series, strict=True):
        save_scan(tmp_path / f"{name}.nii", run, abs(z))
        save(tmp_path / f"{name}_phase.nii", np.angle(z))
    (tmp_path / "b.bvec").rename("vectors")
    (tmp_path / "b.json").write_text('{"EchoTime": 0.09}')
    line = (
        "a.nii a_out.nii --phase a_phase.nii --noise a_sigma.nii --seed 3 --and b.nii b_out.mif "
        "--bvec vectors --phase b_phase.nii -noise b_sigma.nii --residual b_residual.nii "
        f"--error b_error.nii --draws 1 --threads 1 {more}"
    )
    answer = difusion("denoise", *line.split(), *tiny).succeeded()
    assert "b.nii: The scan has 1 NaN" in answer.err
    assert "a.nii: The scan has 1 NaN" not in answer.err

    tables = [[getattr(run.gradients, part) for run in RUNS] for part in ("bvals", "bvecs")]
    given = {"phase": list(map(np.angle, series)), "seed": 3, "threads": 1}
    with pytest.warns(match=r"data\[1\]: The scan has 1 NaN"):
        expected = denoise_joined(list(map(abs, series)), *tables, **given, **TINY)
    np.testing.assert_array_equal(load("a_out.nii"), expected[0])
    np.testing.assert_array_equal(open_image("b_out.mif").read(), expected[1])
    np.testing.assert_allclose(load("b_residual.nii"), abs(series[1]) - expected[1], atol=0.01)
    np.testing.assert_allclose(open_scan("b_out.mif").gradients.bvecs, tables[1][1], atol=1e-6)
    assert load("b_error.nii").shape == open_image("b_out_draw-01.mif").shape == series[1].shape
    assert load("a_out_draw-01.nii").shape == series[0].shape
    assert np.median(load("b_sigma.nii") / load("a_sigma.nii")) == pytest.approx(2, rel=0.15)

    record = sidecar("b_out.mif")
    members = [(each["file"], each["volumes"]) for each in record["joined"]["series"]]
    assert (members, record["joined"]["place"]) == ([("a.nii", 7), ("b.nii", 5)], 1)
    assert (record["EchoTime"], "EchoTime" in sidecar("a_out.nii")) == (0.09, False)
    assert len(record["noise"]["volume_sigma"]) == len(record["backed_off"]) == 5
    assert (tmp_path / "b.html").exists() == bool(more)


def test_a_lone_reversed_b0_is_kept_apart_and_passed_through(difusion, tiny, tmp_path):
    save_scan(tmp_path / "ap.nii")
    save(tmp_path / "pa.nii", phantom().noisy[..., 0])
    for name, direction in (("ap", "j-"), ("pa", "j")):
        (tmp_path / f"{name}.json").write_text(json.dumps({"PhaseEncodingDirection": direction}))
    answer = difusion("denoise", "ap.nii", "a.nii", "--and", "pa.nii", "b.nii", *tiny).succeeded()
    assert "pa.nii: is denoised separately from ap.nii" in answer.err
    assert (load("b.nii") == load("pa.nii")).all()
    assert (sidecar("a.nii")["joined"], sidecar("b.nii")["PhaseEncodingDirection"]) == (None, "j")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("small.nii y.nii", ["small.nii: has (23, 28, 10) voxels and a.nii has (24, 28, 10)"]),
        ("moved.nii y.nii", ["moved.nii: lies elsewhere in space than a.nii, by up to 3 mm"]),
        ("a.nii x.nii", ["x.nii", "two outputs"]),
        ("a.nii y.nii --seed 2", ["--seed", "1 and 2"]),
        ("a.nii", ["OUT"]),
    ],
)
def test_mismatched_series_get_one_line(difusion, tmp_path, line, words):
    affine = phantom().affine.copy()
    affine[2, 3] += 3
    save(tmp_path / "a.nii", phantom().noisy)
    save(tmp_path / "small.nii", phantom().noisy[1:])
    save(tmp_path / "moved.nii", phantom().noisy, affine)
    difusion("denoise", "a.nii", "x.nii", "--seed", 1, "--and", *line.split()).refused(*words)

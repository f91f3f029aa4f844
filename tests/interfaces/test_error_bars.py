"""Every form of the denoiser gives the same error and the same draws."""

import numpy as np
import pytest

from pydra_difusion import denoise
from pydra_difusion.interfaces import DiFusion
from pydra_difusion.scan.source import open_scan
from tests.helpers import TINY, load, make_bids, phantom, sidecar

pytestmark = pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning")


@pytest.fixture(scope="module")
def expected():
    scan = phantom()
    table = scan.gradients
    found = denoise(scan.noisy, table.bvals, table.bvecs, error=True, draws=2, threads=1, **TINY)
    return [found.denoised, found.error, *found.draws]


def check(files, expected):
    for file, values in zip(files, expected, strict=True):
        np.testing.assert_array_equal(open_scan(file).image.read(), values)
    for draw in files[2:]:
        assert open_scan(draw).gradients.bvecs == pytest.approx(phantom().gradients.bvecs, abs=1e-5)


@pytest.mark.parametrize(("ending", "more"), [("nii.gz", ""), ("mif", "-w work --report r.html")])
def test_the_command(difusion, dwi, tiny, tmp_path, monkeypatch, expected, ending, more):
    monkeypatch.chdir(tmp_path)
    names = [f"{name}.{ending}" for name in ("out", "error", "out_draw-01", "out_draw-02")]
    options = "--error", names[1], "--draws", 2, "--threads", 1, *more.split()
    difusion("denoise", dwi, names[0], *tiny, *options).succeeded()
    check(names, expected)
    counts = sidecar(names[0])["independent"]
    assert 1 < counts["volumes"] < 0.7 * counts["of_volumes"] == 0.7 * 13
    assert 0.3 < counts["voxels"] / counts["of_voxels"] < 1


def test_the_node(dwi, tiny, tmp_path, monkeypatch, expected):
    monkeypatch.chdir(tmp_path)
    outputs = DiFusion(in_file=dwi, config_file=tiny[1], error=True, draws=2).run().outputs
    check([outputs.out_file, outputs.error_image, *outputs.draw_files], expected)


def test_no_earlier_draw_is_left_beside_a_new_result(difusion, dwi, tiny, tmp_path):
    out, old = tmp_path / "out.nii", tmp_path / "out_draw-07.nii"
    old.write_text("of an earlier run")
    difusion("denoise", dwi, out, *tiny, "--draws", 1).refused(old.name, "--force")
    difusion("denoise", dwi, out, *tiny, "--draws", 1, "--force").succeeded()
    assert not old.exists()
    assert load(tmp_path / "out_draw-01.nii").shape == phantom().noisy.shape


def test_bad_requests_are_refused_before_any_work(difusion, dwi, tmp_path):
    words = "denoise", dwi, tmp_path / "out.nii"
    difusion(*words, "--draws", 2, "--method", "mppca").refused("mppca", "twin")
    difusion(*words, "--draws", 5000).refused("draws", "999")
    difusion(*words, "--error", dwi, "--force").refused(dwi.name)
    difusion(*words, "--error", tmp_path / "out_draw-01.nii", "--draws", 1).refused("two outputs")
    assert not list(tmp_path.glob("out*"))


def test_a_study_gets_them_once_and_under_bids_names(difusion, tiny, tmp_path):
    words = "bids", make_bids(tmp_path / "study", 1), tmp_path / "out", "participant", *tiny
    difusion(*words, "--error", "--draws", 2).succeeded()
    folder = tmp_path / "out" / "reports" / "sub-01_dwi"
    draw, error = (folder / f"sub-01_desc-denoised{n}_dwi.nii.gz" for n in ("Draw02", "Error"))
    assert open_scan(draw).gradients.bvals.tolist() == phantom().gradients.bvals.tolist()
    assert 0.2 < np.median(load(error)[phantom(seed=1).brain]) / phantom().sigma < 1
    assert "1 up to date" in difusion(*words, "--dry-run", "--draws", 1).out
    assert "1 to do" in difusion(*words, "--dry-run", "--draws", 3).out

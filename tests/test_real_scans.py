import numpy as np
import pytest

from tests.helpers import DATA, load, needs_scans, sidecar

pytestmark = needs_scans


def check(difusion, scan, out, *options):
    assert difusion("denoise", scan, out, "-q", *options).succeeded().err == ""
    assert load(out).mean((0, 1, 2), float) == pytest.approx(
        load(scan).mean((0, 1, 2), float), rel=0.02
    )
    assert 0.5 < sidecar(out)["self_check"]["residual_over_sigma"] < 1.05


def test_the_smallest_scan(difusion, tmp_path):
    check(
        difusion, DATA / "cord_6dir_tiny" / "dwi.nii.gz", tmp_path / "out.nii", "--preset", "fast"
    )


def test_a_repeat_scan_confirms_the_gain(difusion, tmp_path):
    first, second = (DATA / "trio_retest" / f"run{n}.nii.gz" for n in (1, 2))
    check(difusion, first, tmp_path / "out.nii", "--preset", "fast")
    raw, repeat, out = (
        load(path)[..., 1:].astype(float) for path in (first, second, tmp_path / "out.nii")
    )
    brain = repeat.mean(3) > 0.5 * np.percentile(repeat.mean(3), 99)
    noise = np.mean((raw - repeat)[brain] ** 2) / 2
    assert 10 * np.log10(noise / (np.mean((out - repeat)[brain] ** 2) - noise)) > 5.5


@pytest.mark.scans
@pytest.mark.parametrize(
    "scan", sorted(DATA.glob("*/*.nii.gz")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_every_scan_runs_without_a_warning_and_keeps_its_means(difusion, scan, tmp_path):
    check(difusion, scan, tmp_path / "out.nii")


@pytest.mark.scans
def test_the_self_check_fires_for_the_papers_method(difusion, tmp_path):
    answer = difusion(
        "denoise",
        DATA / "trio_retest" / "run1.nii.gz",
        tmp_path / "out.nii",
        "--method",
        "paper",
        "-q",
    )
    assert "Do not trust" in answer.succeeded().err

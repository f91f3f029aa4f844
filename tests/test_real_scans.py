import warnings

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.cases import hidden
from benchmarks.running import read_scan
from pydra_difusion import Settings, denoise
from pydra_difusion.method.noise.estimate import estimate_noise
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.scan.series import scan_from_arrays
from tests.helpers import DATA, load, needs_scans, sidecar
from tests.method.scans import denoise_scan

pytestmark = needs_scans
FAST = Settings(preset="fast")


def check(difusion, scan, out, *options):
    told = difusion("denoise", scan, out, "-q", "--no-rician", *options).succeeded().err
    assert all("The result can be used" in line for line in told.splitlines())
    assert load(out).mean((0, 1, 2), float) == pytest.approx(
        load(scan).mean((0, 1, 2), float), rel=0.02
    )
    assert 0.3 < sidecar(out)["self_check"]["residual_over_sigma"] < 1.05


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


@pytest.mark.parametrize(
    ("name", "most"), [("toshiba_oblique_12dir", 0.97), ("prisma_sagittal_20dir", 0.995)]
)
def test_a_quiet_head_whose_noise_is_in_doubt_is_helped(name, most):
    case = hidden(name)
    with warnings.catch_warnings(action="ignore"):
        out = denoise(case.data, case.table.bvals, case.table.bvecs, preset="fast", detail=0)
    assert case.judge(out)["error over raw's"] < most


def test_a_dropout_in_every_tenth_slice_does_not_change_the_noise_level():
    raw, table = read_scan(DATA / "philips_32dir" / "dwi.nii.gz")
    raw = raw[:, :, 23:37]
    is_dropped = (np.random.default_rng(0).random(raw.shape[2:]) < 0.09) & table.weighted
    stacks = [
        Stack(scan_from_arrays(raw * gains, table.bvals, table.bvecs, None, 2, 50))
        for gains in (1, np.where(is_dropped, 0.5, 1))
    ]
    plain, spoilt = (np.median(estimate_noise(each).sigma[stacks[0].tissue]) for each in stacks)
    assert spoilt == pytest.approx(plain, rel=0.05)


def test_dropouts_change_neither_the_noise_level_nor_how_much_is_removed():
    raw, table = read_scan(DATA / "uih_16dir" / "dwi.nii.gz")
    dropped = raw.copy()
    dropped[:, :, [7, 10, 13], [3, 8, 12]] /= 2
    scans = (scan_from_arrays(x, table.bvals, table.bvecs, None, 2, 50) for x in (raw, dropped))
    (plain, before), (spoilt, after) = (denoise_scan(s, FAST) for s in scans)
    assert np.argwhere(spoilt.stack.dropped).tolist() == [[3, 7], [8, 10], [12, 13]]
    sigmas = [np.median(scan.noise.sigma[plain.stack.tissue]) for scan in (plain, spoilt)]
    assert sigmas[1] == pytest.approx(sigmas[0], rel=0.03)
    removed = [each.findings.self_check.residual_over_sigma for each in (before, after)]
    assert removed[1] == pytest.approx(removed[0], rel=0.1)


SPHERE = DATA / "prisma_sphere_phase"


@pytest.mark.skipif(not SPHERE.is_dir(), reason=f"{SPHERE} is absent")
@pytest.mark.parametrize("unwrapped", [False, True])
def test_a_real_phase_and_the_inversion_of_the_floor_give_the_same_signal(unwrapped):
    part = np.s_[:, :, 2:5]
    (raw, table), phase = read_scan(SPHERE / "dwi.nii.gz"), load(SPHERE / "phase.nii.gz")[part]
    phase = np.unwrap(phase * np.pi / 4096, axis=1) if unwrapped else phase
    with warnings.catch_warnings(action="error"):
        real, inverted = (
            denoise(raw[part], table.bvals, table.bvecs, phase=each, preset="fast")
            for each in (phase, None)
        )
    inside = ndimage.binary_erosion(raw[part][..., 0] > raw[..., 0].mean(), np.ones((9, 9, 1)))
    before, *after = (x[inside][:, 1:].mean(dtype=float) for x in (raw[part], real, inverted))
    assert after[0] == pytest.approx(after[1], rel=0.003)
    assert after[0] < 0.99 * before


@pytest.mark.scans
@pytest.mark.parametrize("preset", ["fast", "default", "best"])
@pytest.mark.parametrize(
    "scan",
    sorted(path for path in DATA.glob("*/*.nii.gz") if path.name != "phase.nii.gz"),
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
def test_every_scan_is_denoised_and_keeps_its_means(difusion, scan, preset, tmp_path):
    check(difusion, scan, tmp_path / "out.nii", "--preset", preset)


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

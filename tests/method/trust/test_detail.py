"""The share that a run reports, against changes that are planted here through the true tensors."""

import functools

import attrs
import numpy as np
import pytest
from scipy import ndimage

from pydra_difusion import InputError, Settings, denoise
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.evaluation.scanner import moved
from pydra_difusion.method.noise.model import add_floor, magnitude_mean
from pydra_difusion.scan.series import scan_from_arrays
from tests.helpers import gain_db, phantom
from tests.method.scans import denoise_scan, magnitude, measured

SHAPE = (36, 40, 14)
SCAN = phantom(20, SHAPE)


def denoised(scan, data, table=True, phase=None, model=None, **settings):
    bvals, bvecs = (scan.gradients.bvals, scan.gradients.bvecs) if table else (None, None)
    raw = scan_from_arrays(data, bvals, bvecs, None, 2, 50, phase)
    prepared, outcome = denoise_scan(raw, Settings(preset="fast", rician=False, **settings), model)
    return prepared.result(False), outcome


def faint_change(scan):
    """A quarter less anisotropy, in single voxels of white matter that lie apart."""
    sites = np.zeros(SHAPE, bool)
    sites[::4, ::4, ::3] = sites[2::4, 2::4, 1::3] = True
    logs, change = np.log(scan.clean.clip(1)), np.zeros_like(scan.clean)
    for shell in scan.gradients.shells:
        contrast = logs[..., shell] - logs[..., shell].mean(3, keepdims=True)
        change[..., shell] = scan.clean[..., shell] * np.expm1(-0.25 * contrast)
    return change * (sites & scan.brain)[..., None]


def share_kept(scan, data=None, change=None, **options):
    data = scan.noisy if data is None else data
    change = faint_change(scan) if change is None else change
    (out, outcome), (changed, _) = (denoised(scan, data + c, **options) for c in (0, change))
    return ((changed - out) * change).sum() / (change**2).sum(), outcome.calibration.detail, out


@functools.cache
def at(detail):
    return share_kept(SCAN, detail=detail)


@pytest.mark.parametrize("detail", [0, None, 0.9])
def test_a_run_keeps_what_was_asked_and_reports_what_it_kept(detail):
    kept, told, _ = at(detail)
    assert told.asked == (0.7 if detail is None else detail)
    assert kept == pytest.approx(told.kinds["anisotropy"], abs=0.1)
    one_voxel = [share for kind, share in told.kinds.items() if kind != "crossing"]
    assert told.kept == pytest.approx(np.mean(one_voxel), abs=0.001)
    assert told.resolution == pytest.approx(told.kept ** (-1 / 3), abs=0.01)
    if told.asked:
        assert one_voxel == pytest.approx([told.asked] * 3, abs=0.09)
        assert told.kinds["crossing"] >= 0.7
    else:
        assert told.kept < 0.6


def test_detail_costs_far_less_noise_than_a_blend_with_the_raw_scan():
    (least, _, strongest), (kept, _, out) = at(0), at(None)
    blend = strongest + (kept - least) / (1 - least) * (SCAN.noisy - strongest)
    assert gain_db(SCAN, strongest) > gain_db(SCAN, out) > gain_db(SCAN, blend) + 1.5


def test_all_of_the_detail_is_the_raw_scan_and_that_is_told():
    out, outcome = denoised(SCAN, SCAN.noisy, detail=1)
    assert (out == SCAN.noisy).all()
    assert "returned unchanged: at these settings, too little" in outcome.warnings[-1]
    assert outcome.findings.denoised.size == 0


def test_a_shell_that_matched_passes_through_gets_nothing_of_what_is_given_back():
    scan = make_phantom({1000: 12, 2000: 6}, 2, 20, (24, 28, 6))
    out, outcome = denoised(scan, scan.noisy, method="matched", steps=30, detail=0.9)
    assert (out[..., 14:] == scan.noisy[..., 14:]).all()
    assert (out[..., 2:14] != scan.noisy[..., 2:14])[scan.brain].all()
    assert outcome.findings.given_back.max() < 1


@pytest.mark.parametrize("kind", ["no table", "two shells", "phase"])
def test_any_scan_keeps_its_detail(kind):
    scan = make_phantom({1000: 12, 2500: 12}, 2, 20, SHAPE) if kind == "two shells" else SCAN
    data, options = None, {}
    if kind == "phase":
        noise = np.random.default_rng(0).normal(0, scan.sigma, (*scan.clean.shape, 2)) @ [1, 1j]
        data, options = abs(scan.clean + noise), {"phase": np.angle((scan.clean + noise) * 1j)}
    kept, told, out = share_kept(scan, data, table=kind != "no table", detail=0.8, **options)
    assert told.kept == pytest.approx(0.8, abs=0.03)
    assert 0.75 < kept < 1.02
    assert gain_db(scan, out) > 3


def test_a_moving_head_keeps_what_the_run_reports_in_the_scans_own_grid():
    shifts = np.random.default_rng(0).normal(0, 0.7, (21, 3))

    def shifted(series):
        """By SciPy's Fourier shift, on a grid that is not the scan's."""
        padded = np.pad(series, [(0, 1), (0, 1), (6, 7), (0, 0)], "reflect")
        for volume, shift in zip(np.moveaxis(padded, 3, 0), shifts, strict=True):
            volume[:] = np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(volume), shift)).real
        return padded[:-1, :-1, 6:-7]

    data = magnitude(shifted(SCAN.clean), SCAN.sigma)
    assert measured(SCAN, data).motion is not None
    kept, told, _ = share_kept(SCAN, data, shifted(faint_change(SCAN)))
    assert kept == pytest.approx(told.kinds["anisotropy"], abs=0.06)


def test_matched_is_held_to_it_too():
    settings = {"method": "matched", "steps": 60}
    (plain, told), (kept, asked) = (
        share_kept(SCAN, detail=detail, **settings)[:2] for detail in (0, 0.9)
    )
    assert plain == pytest.approx(told.kinds["anisotropy"], abs=0.12)
    assert plain < 0.8 < kept
    assert asked.kept >= 0.88


def test_it_is_a_choice_of_sampling_that_other_methods_refuse():
    asked = Settings(detail=0.9)
    assert asked.for_training() == Settings().for_training()
    assert Settings(detail=0).sampled_as(asked).detail == 0.9
    assert attrs.evolve(asked, detail=0).with_method("paper").resolved().detail == 0
    assert asked.with_method("matched").detail == 0.9
    with pytest.raises(InputError, match="detail: paper cannot"):
        Settings(method="paper", detail=0.5)


def test_a_share_near_the_whole_is_kept_even_where_motion_scatters_a_change():
    head = moved(SCAN, 1.5)
    assert denoised(head, head.noisy, detail=0.98)[1].calibration.detail.kept > 0.97


def test_near_a_floor_that_is_removed_less_noise_comes_back_with_the_detail():
    scan = make_phantom({3000: 20}, 2, 10, SHAPE)
    table = scan.gradients
    kept, removed = (
        denoise(scan.noisy, table.bvals, table.bvecs, preset="fast", rician=rician)
        for rician in (False, True)
    )
    expected = magnitude_mean(scan.clean / scan.sigma)
    errors = kept / scan.sigma - expected, add_floor(removed / scan.sigma) - expected
    with_floor, without = (error[scan.brain][:, table.weighted].std() for error in errors)
    assert without < 0.9 * with_floor


@pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning")
@pytest.mark.parametrize("kind", ["one row", "one voxel"])
def test_the_least_that_can_be_given_is_denoised_or_left_alone(kind):
    raw, table = SCAN.noisy[:, 20:21], SCAN.gradients
    options = {"noise_in": np.full(raw.shape[:3], SCAN.sigma)}
    if kind == "one voxel":
        raw, options = SCAN.noisy, {"mask": np.zeros(SHAPE)}
        options["mask"][18, 20, 7] = 1
    out = denoise(raw, table.bvals, table.bvecs, preset="fast", **options)
    assert abs(out - raw).max() < 6 * SCAN.sigma

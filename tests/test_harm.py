"""Ordinary scans on which a denoiser can do harm, or do nothing, without a word."""

import json
import warnings

import attrs
import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy import ndimage

from pydra_difusion import InputError, Runtime, denoise
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.evaluation.scanner import from_coils, moved
from pydra_difusion.method.noise.model import magnitude_mean
from pydra_difusion.method.prepare.prepared import prepare_scan
from tests.helpers import TINY, load, phantom, save, save_scan, sidecar
from tests.method.scans import magnitude, measured

SHAPE = (36, 40, 12)
SMALL = {"steps": 0, "flips": 1, "detail": 0, "rician": False}
SCAN = phantom(12, SHAPE, b0s=2)
pytestmark = pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning")


def run(scan, data=None, **options):
    table = scan.gradients
    return denoise(
        scan.noisy if data is None else data, table.bvals, table.bvecs, **SMALL | options
    )


def left(scan, raw, out, volumes=...):
    """The RMS error after over that before, against the mean of endless magnitudes."""
    truth = scan.sigma * magnitude_mean(scan.clean / scan.sigma)
    after, before = (np.mean((x - truth)[scan.brain][:, volumes] ** 2) for x in (out, raw))
    return np.sqrt(after / before)


@settings(max_examples=12, phases=[Phase.explicit, Phase.generate])
@example(directions=1, b=700, b0s=1, snr=60, gain=3, motion=0, stripped=False, seed=0, steps=0)
@example(directions=1, b=700, b0s=1, snr=400, gain=1, motion=0, stripped=True, seed=1, steps=0)
@example(directions=3, b=700, b0s=2, snr=400, gain=0.4, motion=0, stripped=False, seed=0, steps=0)
@example(directions=20, b=700, b0s=1, snr=60, gain=3, motion=1.2, stripped=False, seed=9, steps=0)
@example(directions=20, b=700, b0s=1, snr=60, gain=3, motion=1.2, stripped=False, seed=2, steps=0)
@example(directions=20, b=700, b0s=1, snr=60, gain=1, motion=1.2, stripped=True, seed=94, steps=0)
@example(directions=6, b=2500, b0s=1, snr=400, gain=1, motion=0.4, stripped=True, seed=1, steps=10)
@example(directions=6, b=700, b0s=1, snr=400, gain=1, motion=0.4, stripped=True, seed=44, steps=0)
@given(
    directions=st.sampled_from([1, 3, 6, 20]),
    b=st.sampled_from([700, 2500]),
    b0s=st.integers(1, 3),
    snr=st.sampled_from([5, 20, 60, 400]),
    gain=st.sampled_from([1, 0.4, 3]),
    motion=st.sampled_from([0, 0.4, 1.2]),
    stripped=st.booleans(),
    seed=st.integers(0, 99),
    steps=st.sampled_from([0, 10]),
)
def test_no_group_of_volumes_ends_worse_than_raw(
    directions, b, b0s, snr, gain, motion, stripped, seed, steps
):
    scan = make_phantom({b: directions}, b0s, snr, SHAPE, seed)
    scan = moved(scan, motion, seed) if motion else scan
    second_run = np.arange(b0s + directions) >= (b0s + directions) // 2
    scale = np.where(second_run, gain, 1) * (scan.brain[..., None] if stripped else 1)
    out = run(scan, scan.noisy * scale, steps=steps, batch=2, detail=None) / np.where(
        second_run, gain, 1
    )
    for group in (scan.gradients.b0, ~scan.gradients.b0, second_run, ~second_run):
        assert left(scan, scan.noisy, out, group) <= 1.001


@pytest.mark.parametrize(("snr", "most"), [(100, 1), (10, 0.78)])
def test_three_directions(snr, most):
    scan = phantom(3, SHAPE, snr=snr)
    assert left(scan, scan.noisy, run(scan)) <= most


def test_a_shell_averaged_on_the_scanner_has_a_level_of_its_own():
    scan = make_phantom({500: 12, 1500: 6}, 2, 16, SHAPE)
    raw, high = scan.noisy.copy(), scan.gradients.bvals > 1000
    raw[..., high] = np.mean([from_coils(scan, 1, n).noisy[..., high] for n in range(9)], 0)
    assert measured(scan, raw).noise.levels == pytest.approx(np.where(high, 1 / 3, 1), rel=0.2)
    assert left(scan, raw, run(scan, raw), high) <= 0.85


@pytest.mark.parametrize("rician", [False, True])
def test_runs_joined_on_two_scales_come_out_as_on_one(rician):
    scale = np.where(np.arange(14) >= 7, 2, 1)
    plain, joined = (run(SCAN, SCAN.noisy * s, rician=rician) / s for s in (1, scale))
    for part in (scale == 1, scale == 2):
        assert np.std((joined - plain)[SCAN.brain][:, part]) < 0.1 * SCAN.sigma
    assert left(SCAN, SCAN.noisy, run(SCAN, SCAN.noisy * scale) / scale) <= 0.52
    assert joined[SCAN.brain].mean(0) == pytest.approx(plain[SCAN.brain].mean(0), rel=0.01)


def test_volumes_that_all_have_zero_vectors_are_measurements():
    scan = make_phantom({200: 6, 600: 6, 1000: 6}, 2, 15, SHAPE)
    out = denoise(scan.noisy, scan.gradients.bvals, np.zeros((20, 3)), **SMALL)
    assert left(scan, scan.noisy, out, scan.gradients.weighted) <= 0.6


def test_real_values_stored_clipped_keep_their_mean():
    scan = make_phantom({3000: 12}, 2, 8, SHAPE)
    raw = np.random.default_rng(0).normal(scan.clean, scan.sigma).clip(0).round()
    dark = scan.brain & (scan.clean[..., 2:].mean(3) < 0.7 * scan.sigma)
    assert abs((run(scan, raw) - raw)[dark][:, 2:].mean()) < 0.05 * scan.sigma


def test_values_under_a_scanners_threshold_are_measurements():
    scan = make_phantom({2000: 12}, 2, 10, SHAPE)
    raw = (scan.noisy * 5 / scan.sigma).round()
    raw[raw <= 5] = 0
    out = run(scan, raw, rician=None)
    assert out[scan.brain][:, 2:].mean() == pytest.approx(raw[scan.brain][:, 2:].mean(), rel=0.01)


@pytest.mark.parametrize(("where", "value"), [((1, 1, 3, 4), -1), (np.s_[18, 20:25, 5, 0], -30000)])
def test_a_few_negative_values_do_not_make_a_magnitude_signed(where, value):
    raw = SCAN.noisy.copy()
    raw[where] = value
    out, plain = (run(SCAN, data, rician=None) for data in (raw, None))
    assert (out[where] == value).all()
    assert np.median(abs(out - plain)) < 0.01 * SCAN.sigma


def test_noise_alone_amid_a_series_of_pairs_does_not_bias_their_difference():
    control, grey = SCAN.clean[..., :1], SCAN.tissues["grey matter"][..., None]
    pairs = np.tile(np.concatenate([control, control * (1 - 0.02 * grey)], 3), 12)
    raw = magnitude(np.insert(pairs, [12, 12], 0, 3), SCAN.sigma / 2)
    alone = np.delete(raw, [12, 13], 3)
    series = alone, denoise(alone, preset="fast"), denoise(raw, preset="fast")
    measured, usual, found = np.diff([*series[:2], np.delete(series[2], [12, 13], 3)])[..., ::2]
    assert found[SCAN.brain].mean() == pytest.approx(usual[SCAN.brain].mean(), rel=0.02)
    head = control[..., 0] > 0  # since a little of the cortex's difference spreads beyond it
    assert found[head].mean() == pytest.approx(measured[head].mean(), rel=0.02)


def test_thick_slices_show_their_axis_when_no_header_does(difusion, tiny, tmp_path):
    for name, order in (("own", [0, 1, 2]), ("turned", [2, 0, 1])):
        affine = np.diag([*np.array([1, 1, 4])[order], 1])
        save(save_scan(tmp_path / f"{name}.nii"), phantom().noisy.transpose(*order, 3), affine)
        difusion(
            "denoise", tmp_path / f"{name}.nii", tmp_path / f"{name}_out.nii", *tiny
        ).succeeded()
    turned_back = np.moveaxis(load(tmp_path / "turned_out.nii"), 0, 2)
    assert turned_back == pytest.approx(load(tmp_path / "own_out.nii"), abs=0.5)


@pytest.mark.parametrize("fill", [1, -1024])
def test_a_filled_background_is_unchanged(fill):
    raw = np.where(SCAN.brain[..., None], SCAN.noisy, fill)
    out = run(SCAN, raw)
    assert (out[~SCAN.brain] == fill).all()
    assert left(SCAN, raw, out) < 0.85


def test_the_sidecar_tells_the_slice_axis_and_enters_the_cache_key(difusion, dwi, tiny, tmp_path):
    options = ["-w", tmp_path / "work", "--force", *tiny]
    difusion("denoise", dwi, tmp_path / "a.nii", *options).succeeded()
    save(dwi, np.moveaxis(phantom().noisy, 2, 0))
    difusion("denoise", dwi, tmp_path / "b.nii", *options).succeeded()
    dwi.with_name("dwi.json").write_text(json.dumps({"SliceEncodingDirection": "i-"}))
    difusion("denoise", dwi, tmp_path / "b.nii", *options).succeeded()
    assert np.moveaxis(load(tmp_path / "b.nii"), 0, 2) == pytest.approx(
        load(tmp_path / "a.nii"), abs=0.5
    )
    dwi.with_name("dwi.json").write_text(json.dumps({"SliceEncodingDirection": "x"}))
    difusion("denoise", dwi, tmp_path / "b.nii", *options).refused(dwi, "SliceEncodingDirection")


@pytest.mark.parametrize(
    "scan",
    [moved(phantom(16, SHAPE), 1.5), phantom(16, (48, 54, 8), snr=60)],
    ids=["moved", "thick"],
)
def test_raw_noise_is_not_doubted(scan):
    assert measured(scan).noise.notes == ()


def test_noise_that_slices_share_is_measured_and_removed():
    noise = np.random.default_rng(0).normal(size=(2, *SCAN.clean.shape))
    noise = ndimage.gaussian_filter(noise, (0, 0.6, 0.6, 0.6, 0), mode="wrap")
    real, imaginary = noise * SCAN.sigma / noise.std()
    raw = np.hypot(SCAN.clean + real, imaginary)
    prepared = measured(SCAN, raw)
    assert 0.3 < prepared.noise.slice_correlation < 0.45  # the truth, which it must not exceed
    assert "3D acquisition" in prepared.noise.notes[0]
    assert prepare_scan(attrs.evolve(prepared.stack.scan, is_3d=True), Runtime()).noise.notes == ()
    assert left(SCAN, raw, run(SCAN, raw)) < 0.8


def test_motion_is_followed_and_a_dropout_and_a_spike_survive():
    still = phantom(16, SHAPE, snr=25)
    scan = moved(still, 1)
    assert measured(still).motion is None
    dropout, spike = np.zeros((2, *scan.clean.shape), bool)
    dropout[:, :, 6, 5], spike[20, 14, 4, 9] = scan.brain[:, :, 6], True
    raw = scan.noisy + scan.clean * (2 * spike - 0.5 * dropout)
    followed, ignored = (run(scan, raw, align=align) for align in (True, False))
    others = np.setdiff1d(range(17), [5, 9])
    assert left(scan, raw, followed, others) < 0.9 * left(scan, raw, ignored, others)
    for where in (dropout, spike):
        kept = (followed - scan.clean)[where].mean() / (raw - scan.clean)[where].mean()
        assert kept == pytest.approx(1, abs=0.05)


class TestTheUsersNoise:
    def test_a_map_takes_the_place_of_the_estimate(self, difusion, dwi, tiny, tmp_path):
        given = save(tmp_path / "in.nii", np.full(phantom().brain.shape, 60, "f4"))
        out, sigma = tmp_path / "out.nii", tmp_path / "sigma.nii"
        difusion("denoise", dwi, out, "--noise-in", given, "--noise", sigma, *tiny).succeeded()
        assert (load(sigma) == 60).all()
        assert sidecar(out)["noise"]["given"]
        assert sidecar(out)["noise"]["volume_sigma"] == [60] * 13
        difusion("denoise", dwi, given, "--noise-in", given, "--force").refused("is an input")
        other = save_scan(tmp_path / "other.nii", SCAN)
        difusion("denoise", other, tmp_path / "b.nii", "--noise-in", given).refused(given, "grid")

    @pytest.mark.parametrize("kind", [np.abs, np.real, np.asarray])
    @pytest.mark.parametrize("count", [1, 3])
    def test_volumes_of_noise_give_what_the_true_map_gives(self, kind, count):
        noise = np.random.default_rng(0).normal(0, SCAN.sigma, (*SHAPE, count, 2)) @ [1, 1j]
        by_map, by_volumes = (
            run(SCAN, noise_in=given, **TINY) for given in (np.full(SHAPE, SCAN.sigma), kind(noise))
        )
        assert np.std((by_volumes - by_map)[SCAN.brain]) < 0.1 * SCAN.sigma

    def test_one_that_is_too_low_does_not_teach_the_network_noise(self):
        scan = phantom(12, (52, 60, 20))
        low, true = (np.full((52, 60, 20), share * scan.sigma) for share in (0.85, 1))
        left_by = [left(scan, scan.noisy, run(scan, noise_in=x, steps=50)) for x in (low, true)]
        assert left_by[0] < 1.05 * left_by[1]

    def test_one_that_would_do_harm_is_refused(self):
        with pytest.raises(InputError, match=r"noise_in: gives [\d.]+ times the noise"):
            run(SCAN, noise_in=np.full(SHAPE, 3 * SCAN.sigma))

    def test_it_lets_a_scan_be_denoised_whose_noise_cannot_be_measured(self):
        part = np.s_[10:26, 10:26, 5:7]
        with warnings.catch_warnings(action="error"):
            out = denoise(SCAN.noisy[part], noise_in=np.full((16, 16, 2), SCAN.sigma), **SMALL)
        assert np.std(out - SCAN.clean[part]) < 0.8 * SCAN.sigma

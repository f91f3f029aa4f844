"""The check for harm, on models and fits of the noise that were made wrong on purpose."""

import attrs
import numpy as np
import pytest
from scipy import ndimage, stats

from pydra_difusion import Runtime, Settings
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.method import pipeline
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.trust.harm import HarmCheck, _best_fraction
from pydra_difusion.method.trust.probe import in_mask
from pydra_difusion.method.trust.self_check import check_residual, predictable, residual_energies
from tests.helpers import TINY, gain_db, phantom
from tests.method.scans import measured

SHAPE = (36, 40, 8)
SCAN = phantom(12, SHAPE, b0s=2)
FAST = Settings(preset="fast", detail=0, rician=False)


def denoised(scan, settings=FAST, spoil=lambda model: None):
    model = pipeline.train_model([lambda: scan], settings, Runtime())
    spoil(model)
    outcome = pipeline.apply_model(scan, model, settings, Runtime())
    return scan.result(False), outcome


def with_noise(scan, **changes):
    return PreparedScan(scan.stack, attrs.evolve(scan.noise, **changes))


def self_check(scan, result):
    prepared = measured(scan)
    slices = prepared.stack.richest_slices(6)
    raw = prepared.read_slab(slices)
    prepared.stack.scan.data[:] = result
    residual = in_mask(raw - prepared.read_slab(slices), prepared.stack.tissue[slices])
    removed = prepared, (slices, slice(None)), raw, residual
    return check_residual(*removed, residual_energies(*removed)).with_drift_of(prepared)


@pytest.mark.parametrize("shells", [{1000: 12}, {500: 8, 4000: 12}])
def test_an_ordinary_scan_is_not_touched_and_nothing_is_said(shells):
    outcome = denoised(measured(make_phantom(shells, 4, 15, SHAPE)))[1]
    assert not outcome.findings.given_back.any()
    assert outcome.warnings == []


def test_a_network_that_removes_the_anatomy_does_no_harm_and_that_is_told():
    def shut_every_gate(model):
        model.weights["body.answer.bias"][:14] -= 6

    out, outcome = denoised(measured(SCAN), Settings(**TINY, detail=0), shut_every_gate)
    assert gain_db(SCAN, out) >= 0
    assert "confirmed as noise" in " ".join(outcome.warnings)


def test_a_fit_that_is_four_times_too_high_is_caught_without_being_trusted():
    scan = measured(SCAN)
    out, outcome = denoised(with_noise(scan, levels=4 * scan.noise.levels))
    assert (out == SCAN.noisy).all()
    assert "returned unchanged: at these settings, too little" in outcome.warnings[-1]
    assert "confirmed as noise" in outcome.skip_reason


def test_one_volume_whose_noise_was_misjudged_is_left_alone_and_named():
    scan = measured(SCAN)
    levels = np.where(np.arange(14) == 5, 5, scan.noise.levels).astype("f4")
    out, outcome = denoised(with_noise(scan, levels=levels))
    assert np.flatnonzero(outcome.findings.given_back == 1).tolist() == [5]
    assert (out[..., 5] == SCAN.noisy[..., 5]).all()
    assert outcome.warnings[-1].startswith("No noise was removed from volume 5 (counted from 0)")
    assert gain_db(SCAN, out) > 3


def test_a_slice_that_would_lose_more_than_its_noise_gets_it_back(monkeypatch):
    safe_part = HarmCheck.safe_part

    def with_stripes(self, place, residual):
        residual[4] += 3 * (place == 2) * np.resize([1, -1], residual.shape[2])
        return safe_part(self, place, residual)

    monkeypatch.setattr(HarmCheck, "safe_part", with_stripes)
    out, outcome = denoised(measured(SCAN))
    after, before = (np.std((x - SCAN.clean)[:, :, 2, 4]) for x in (out, SCAN.noisy))
    assert after < 1.05 * before
    assert "volume 4 (counted from 0)" in outcome.warnings[-1]


def test_doubt_about_the_noise_lessens_what_is_removed_step_by_step():
    outs = [denoised(with_noise(measured(SCAN), confidence=c))[0] for c in (1, 0.6, 0.3)]
    whole, *less = (np.std((SCAN.noisy - out)[SCAN.brain]) for out in outs)
    assert 0.95 * whole > less[0] > 1.5 * less[1] > 0.3 * whole


def test_a_scan_that_is_helped_little_is_told():
    outcome = denoised(measured(SCAN), attrs.evolve(FAST, csnr=0.12))[1]
    assert outcome.warnings[-1].startswith("Denoising helps this scan little")


def test_a_perfect_result_passes_even_at_the_noise_floor():
    scan = make_phantom({1000: 12, 4000: 12}, 2, 10, SHAPE)
    grid = np.linspace(0, 30, 301)
    floor = np.interp(scan.clean / scan.sigma, grid, stats.rice.mean(grid) - grid, right=0)
    check = self_check(scan, scan.clean + scan.sigma * floor)
    assert check.residual_over_sigma == pytest.approx(1, abs=0.12)
    assert check.warnings == []


@pytest.mark.parametrize(
    ("fault", "result"),
    [
        ("fine anatomy", ndimage.gaussian_filter(SCAN.noisy, (1.5, 1.5, 0, 0))),
        ("directional contrast", ndimage.uniform_filter1d(SCAN.noisy, 5)),
        ("mean changed by 4", 0.96 * SCAN.noisy),
    ],
)
def test_a_result_that_lost_signal_is_not_trusted(fault, result):
    assert fault in self_check(SCAN, result).warnings[0]


@pytest.mark.parametrize("lost", [0, 0.5])
def test_other_volumes_predict_the_signal_in_a_residual_and_none_of_its_noise(lost):
    rng = np.random.default_rng(0)
    signal, noise = rng.normal(size=(4, 1, 40, 40)), rng.normal(size=(4, 6, 40, 40))
    residual = (noise + lost * signal).swapaxes(0, 1).reshape(6, -1)
    found = predictable(10 * signal + noise, residual, np.ones((4, 40, 40), bool))
    assert found == pytest.approx(lost**2, abs=0.04)


def test_what_other_volumes_predict_of_a_residual_does_not_count_as_noise():
    fitted, energy, share_removed = 1.0, 1.0, 1.0
    fractions = [
        _best_fraction(np.array([fitted, energy, predicted, share_removed]), np.ones(()), 1)[0]
        for predicted in (0, 0.6)
    ]
    assert fractions == pytest.approx([1, 0.5])

"""`matched`: its partner, its chain, and the scans that it cannot take whole."""

import attrs
import numpy as np
import pytest

from pydra_difusion import DifusionWarning, Runtime, Settings, denoise
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.method import pipeline
from pydra_difusion.method.denoisers.matched.partners import Partners
from tests.helpers import TINY, gain_db, load, phantom, save_scan
from tests.method.scans import prepared

SCAN = make_phantom({1000: 12, 2500: 30, 4000: 3}, 2, 15, (28, 32, 6))
SETTINGS = Settings(method="matched", **TINY | {"steps": 80, "batch": 4})


@pytest.fixture(scope="module")
def run():
    scan = prepared(SCAN)
    model = pipeline.train_model([lambda: scan], SETTINGS, Runtime())

    def applied(data=None, runtime=Runtime(), **sampling):
        sampling["rician"] = False
        scan = prepared(SCAN, data)
        outcome = pipeline.apply_model(scan, model, attrs.evolve(SETTINGS, **sampling), runtime)
        return scan.stack.scan.data, outcome

    return applied


def test_nothing_that_the_network_sees_has_seen_the_volume():
    stack, wanted = prepared(SCAN).stack, np.array([20])
    partners = Partners(stack)
    (before,) = partners.match(stack.read(3, partners.volumes), wanted)
    stack.data[20] += 5 * SCAN.sigma
    (after,) = partners.match(stack.read(3, partners.volumes), wanted)
    assert not partners.prediction.diagonal().any()
    np.testing.assert_allclose(after[1], before[1], atol=1e-4)
    np.testing.assert_allclose(after[2:], before[2:], atol=1e-3)
    assert (after[0] - before[0]).min() > 3


def test_the_fit_finds_the_noise_and_gives_weak_orders_little_weight():
    scan = make_phantom({2000: 40}, 1, shape=(28, 32, 6))
    noise = np.random.default_rng(0).normal(size=scan.clean.shape)
    quiet, noisy = (Partners(prepared(scan, scan.clean + s * noise).stack) for s in (5, 120))
    assert noisy.scale == pytest.approx(120, rel=0.05)
    assert 40 * noisy.leverage.mean() < 12 < 40 * quiet.leverage.mean()


def test_later_steps_beat_the_first_and_the_stop_beats_the_whole_chain(run):
    first, stopped, whole = (run(**s) for s in ({"csnr": 10}, {}, {"adaptive_stop": False}))
    assert set(first[1].stopping_steps.flat) == {300}
    assert set(whole[1].stopping_steps.flat) == {1}
    assert gain_db(SCAN, stopped[0]) > max(gain_db(SCAN, first[0]) + 0.3, 4)
    assert gain_db(SCAN, stopped[0]) > gain_db(SCAN, whole[0]) + 1


def test_a_shell_of_too_few_directions_passes_through_and_is_named(run):
    out, applied = run()
    assert (out[..., -3:] == SCAN.noisy[..., -3:]).all()
    assert (out[..., :2] != SCAN.noisy[..., :2]).any()
    assert "volumes 44 to 46 (counted from 0)" in applied.warnings[0]


def test_two_threads_sample_what_one_does(run):
    one, two = (run(runtime=Runtime(threads=count))[0] for count in (1, 2))
    np.testing.assert_allclose(two, one, atol=0.01 * SCAN.sigma)


def test_each_slice_keeps_its_mean(run):
    tissue = (stack := prepared(SCAN).stack).to_image(stack.tissue)[:, :, 3]
    np.testing.assert_allclose(
        run()[0][tissue, 3].mean(0), SCAN.noisy[tissue, 3].mean(0), rtol=2e-3
    )


def test_a_dropout_survives_and_the_unit_does_not_matter(run):
    data = SCAN.noisy.copy()
    data[:, :, 3, 5] /= 2
    out, inside = run(data)[0], SCAN.brain[:, :, 3]
    assert out[inside, 3, 5].mean() == pytest.approx(data[inside, 3, 5].mean(), rel=0.05)
    np.testing.assert_allclose(run(data * 1e-6)[0] * 1e6, out, atol=0.05 * SCAN.sigma)


@pytest.mark.parametrize("directions", [True, False])
def test_without_eight_known_directions_the_scan_comes_back_with_a_warning(directions):
    scan = phantom(6 if directions else 12)
    bvecs = scan.gradients.bvecs if directions else None
    with pytest.warns(DifusionWarning, match="unchanged.*8 known directions"):
        out = denoise(scan.noisy, scan.gradients.bvals, bvecs, settings=SETTINGS)
    assert (out == scan.noisy).all()


def test_training_on_six_directions_is_refused_for_that_reason(difusion, tiny, tmp_path):
    dwi, model = save_scan(tmp_path / "dwi.nii", phantom(6)), tmp_path / "model.safetensors"
    answer = difusion("train", dwi, "--out", model, "--method", "matched", *tiny)
    answer.refused(dwi, "8 known directions")
    assert "noise" not in answer.err.replace(str(dwi), "")


def test_a_result_that_could_not_be_checked_is_reported_as_denoised(difusion, tiny, tmp_path):
    narrow = phantom().noisy[10:15, 6:22, 2:8]
    dwi, out = save_scan(tmp_path / "dwi.nii", data=narrow), tmp_path / "out.nii"
    report = tmp_path / "report.html"
    difusion("denoise", dwi, out, "--method", "matched", "--report", report, *tiny).succeeded()
    assert (load(out) != narrow).any()
    assert "was denoised, but the result could not be checked" in report.read_text()
    assert "scan was not denoised" not in report.read_text()

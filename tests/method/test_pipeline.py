import numpy as np
import pytest
import torch

from pydra_difusion import Runtime, Settings, denoise
from pydra_difusion.evaluation.scanner import moved
from pydra_difusion.method import pipeline
from pydra_difusion.method.denoisers import imagewise
from pydra_difusion.method.denoisers.twin import sampling
from pydra_difusion.method.denoisers.twin.denoiser import Twin
from pydra_difusion.method.denoisers.twin.start import load_start
from pydra_difusion.method.prepare.crops import window_around
from tests.helpers import TINY, gain_db, phantom
from tests.method.scans import HEAD, applied, magnitude, measured, prepared, trained


@pytest.fixture(scope="module")
def model():
    return trained(Settings(preset="fast"), HEAD)


def test_the_default_as_shipped_trains_removes_noise_and_keeps_detail():
    head = phantom(12, (52, 60, 20))
    scan = measured(head)
    model = pipeline.train_model([lambda: scan], Settings(), Runtime())
    outcome = pipeline.apply_model(scan, model, Settings(), Runtime())
    assert (model.settings.init, outcome.warnings) == ("shipped", [])
    assert 50 <= model.kept_step == len(model.losses) < 150  # it ends where it stops paying
    shipped = load_start(Settings()).networks["unet"]
    moved_weights = {
        name.split(".")[1]
        for name in shipped
        if not np.array_equal(shipped[name], model.weights[name])
    }
    assert {"encode", "decode"} <= moved_weights
    assert not {"down", "middle", "up"} & moved_weights
    assert gain_db(head, scan.result(False)) > 5.5
    assert outcome.calibration.detail.kept == pytest.approx(0.7, abs=0.03)
    assert outcome.floor_removed


def test_twin_removes_noise_and_keeps_contrast_and_means(model):
    out, outcome = applied(model)
    assert gain_db(HEAD, out) > 8.2
    ours, truth = (
        x[HEAD.callosum][:, 1:] - x[HEAD.callosum][:, 1:].mean(1, keepdims=True)
        for x in (out, HEAD.clean)
    )
    assert (ours * truth).sum() / (truth**2).sum() == pytest.approx(1, abs=0.05)
    assert out.mean((0, 1, 2)) == pytest.approx(HEAD.noisy.mean((0, 1, 2)), rel=0.005)
    assert outcome.warnings == []


def test_a_lesion_a_dropout_and_a_spike_that_the_model_never_saw_survive(model):
    lesion, dropout, spike = np.zeros((3, *HEAD.clean.shape), bool)
    lesion[12:14, 20:22, 7:9, 1:] = True
    dropout[:, :, 11, 5] = HEAD.brain[:, :, 11]
    spike[25, 12, 5, 9] = True
    data = HEAD.noisy + HEAD.clean * (0.6 * lesion - 0.5 * dropout + 2 * spike)
    out, _ = applied(model, data)
    for where in (lesion, dropout, spike):
        assert (out - HEAD.clean)[where].mean() / (data - HEAD.clean)[
            where
        ].mean() == pytest.approx(1, abs=0.07)


def test_csnr_changes_the_strength_steadily_both_ways(model):
    removed = [
        np.std((applied(model, csnr=c)[0] - HEAD.noisy)[HEAD.brain])
        for c in (0, 0.5, 1, 1.03, 1.08)
    ]
    assert removed[0] < 1e-3
    assert removed[1] == pytest.approx(removed[2] / 2, rel=0.01)
    assert (np.diff(removed) > 0.01 * removed[2]).all()


def test_without_the_stop_the_whole_chain_runs(model):
    assert set(applied(model)[1].stopping_steps.flat) == {300}
    assert set(applied(model, adaptive_stop=False, t_r=2)[1].stopping_steps.flat) == {1}


def test_rician_removes_the_floor(model):
    dark = HEAD.brain[..., None] & (HEAD.clean < 3 * HEAD.sigma)
    plain, corrected = (
        np.mean((applied(model, rician=r)[0] - HEAD.clean)[dark]) for r in (False, True)
    )
    assert abs(corrected) < plain / 2


@pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning")
@pytest.mark.parametrize("method", ["twin", "paper"])
def test_a_seed_gives_the_same_bytes_and_leaves_the_input_and_torch_alone(method):
    data, state = phantom().noisy.copy(), torch.get_rng_state()
    first, second, other = (denoise(data, method=method, seed=seed, **TINY) for seed in (3, 3, 4))
    assert first.tobytes() == second.tobytes() != other.tobytes()
    assert (data == phantom().noisy).all()
    assert (torch.get_rng_state() == state).all()


@pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning")
@pytest.mark.parametrize(("method", "csnr"), [("twin", 1.01), ("paper", 0.3)])
def test_batching_changes_nothing(method, csnr, monkeypatch):
    model = trained(Settings(method=method, **TINY))
    settings = Settings(method=method, eta=1, t_r=3, p=150, csnr=csnr, detail=0, rician=False)
    results = []
    for size in (1, 3, 10):
        for module in (imagewise, sampling):
            monkeypatch.setattr(module, "slab_size", lambda *_, size=size: size)
        scan = prepared()
        pipeline.apply_model(scan, model, settings, Runtime(precision="float32"))
        results.append(scan.result(False))
    np.testing.assert_allclose(results[1:], [results[0]] * 2, atol=0.02)


def test_a_setting_acts_on_a_stored_model_or_that_is_told(model):
    head = moved(HEAD, 1)

    def run(**settings):
        scan = measured(head)
        outcome = pipeline.apply_model(scan, model, Settings(**settings), Runtime())
        return gain_db(head, scan.result(False)), outcome

    (followed, plain), (ignored, unaligned) = run(), run(align=False, steps=5, preset="fast")
    assert ignored < followed - 0.5
    assert (plain.settings.align, unaligned.settings.align) == (True, False)
    said = "These settings had no effect, because the model was trained with its own: steps."
    assert any(warning.startswith(said) for warning in unaligned.warnings)


def test_a_slice_is_denoised_with_the_help_of_the_two_beside_it(model):
    def middle_slice(data):
        scan = prepared(HEAD)
        scan.stack.scan.data[:] = data
        with Twin().sampler(scan, model, model.settings.resolved(), Runtime()) as sampler:
            return sampler.rerun(8)

    plain = middle_slice(HEAD.noisy)
    for place, helps in ((7, True), (9, True), (10, False)):
        cleaner = HEAD.noisy.copy()
        cleaner[:, :, place] = HEAD.clean[:, :, place]
        assert (np.std(middle_slice(cleaner) - plain) > 0.02) == helps


def test_the_air_is_not_probed_and_the_tissue_does_not_notice(model):
    data = magnitude(np.pad(HEAD.clean, ((16, 16), (15, 17), (0, 0), (0, 0))), HEAD.sigma)
    scan = prepared(HEAD, data)
    exact = Runtime(precision="float32")
    with Twin().sampler(scan, model, model.settings.resolved(), exact) as sampler:
        difference = sampler.rerun(8) - sampler.rerun(
            8, window=window_around(sampler.scan.stack.tissue)
        )
    assert np.std(difference[:, scan.stack.tissue[8]]) < 0.001
    assert np.std(difference[:, :6, :6]) > 0.1

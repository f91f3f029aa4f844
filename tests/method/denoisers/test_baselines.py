"""The learned baselines, and the variants of Patch2Self."""

from types import SimpleNamespace

import attrs
import numpy as np
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view

from pydra_difusion import Runtime, Settings, denoise
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.method import pipeline
from pydra_difusion.method.denoiser import load_denoiser
from pydra_difusion.method.denoisers import baselines
from pydra_difusion.method.denoisers.baselines import ddm2
from pydra_difusion.method.denoisers.classical.patch2self import Sketched
from pydra_difusion.method.denoisers.images import Batch
from pydra_difusion.method.diffusion.fusion import ALPHA_BAR
from pydra_difusion.method.model import load_model
from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.method.training import loop
from pydra_difusion.method.training.checkpoint import Checkpoints
from tests.helpers import TINY, gain_db, phantom
from tests.method.scans import prepared

NAMES = [entry.name for entry in baselines.ENTRIES]
SMALL = phantom(3, (20, 22, 4))
pytestmark = pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning")


@pytest.fixture(scope="module")
def repeats():
    whole = make_phantom({}, 6, 5, (56, 64, 12))
    middle = {name: getattr(whole, name)[:, :, 6:7] for name in ("clean", "noisy", "brain")}
    return attrs.evolve(whole, **middle)


@pytest.mark.parametrize("name", NAMES)
def test_fast_gains_on_six_repeats_at_snr_5_and_leaves_holes_alone(name, repeats):
    noisy = repeats.noisy.copy()
    noisy[0, 0, 0, 2] = np.nan
    out = denoise(noisy, method=name, preset="fast")
    assert np.array_equal(np.isnan(out), np.isnan(noisy))
    assert gain_db(repeats, out) > 3


@pytest.mark.parametrize("name", [*NAMES, "matched"])
def test_shards_give_what_one_process_gives(name):
    scan = phantom(8, (20, 22, 4)) if name == "matched" else SMALL
    settings, runtime = Settings(method=name, **TINY | {"steps": 3}), Runtime(precision="float32")
    whole, merged = prepared(scan), prepared(scan)
    model = pipeline.train_model([lambda: whole], settings, runtime)
    count = 10 if name == "matched" else 2  # some of ten shards are empty
    shards = [
        denoised
        for shard in range(count)
        for denoised in pipeline.sample_shard(merged, model, settings, runtime, shard, count)
    ]
    one = pipeline.apply_model(whole, model, settings, runtime)
    other = pipeline.apply_model(merged, model, settings, runtime, shards)
    np.testing.assert_allclose(merged.stack.data, whole.stack.data, atol=0.1)
    np.testing.assert_array_equal(one.stopping_steps, other.stopping_steps)
    assert (whole.stack.scan.data != scan.noisy).any()


@pytest.mark.parametrize(("name", "stop_at"), [("ddm2", 3), ("ddm2", 9), ("noise2score", 7)])
def test_training_resumes_to_the_same_bytes(name, stop_at, tmp_path, monkeypatch):
    settings, scan = Settings(method=name, **TINY), prepared(SMALL)
    whole, take_step, taken = (
        pipeline.train_model([lambda: scan], settings, Runtime()),
        loop.take_step,
        [],
    )

    def counted(*arguments):
        taken.append(1)
        if len(taken) == stop_at:
            raise KeyboardInterrupt
        return take_step(*arguments)

    monkeypatch.setattr(loop, "take_step", counted)
    with pytest.raises(KeyboardInterrupt):
        pipeline.train_model([lambda: scan], settings, Runtime(), Checkpoints(tmp_path))
    resumed = pipeline.train_model([lambda: scan], settings, Runtime(), Checkpoints(tmp_path))
    assert len(taken) == settings.steps + 1
    assert all((resumed.weights[key] == values).all() for key, values in whole.weights.items())


def test_ddm2s_first_stage_can_be_lengthened_alone():
    scan = prepared(SMALL)
    settings = Settings(method="ddm2", stage_1=2.5, **TINY | {"steps": 6})
    assert len(pipeline.train_model([lambda: scan], settings, Runtime()).losses) == 5 + 4


def test_published_alone_still_means_the_papers_method():
    assert Settings(preset="published").method == "paper"
    assert all(set(REGISTRY[name].presets) == {"fast", "default", "published"} for name in NAMES)


def test_state_matching_finds_the_step_of_the_noise():
    steps, rng = np.array([100, 400, 600]), np.random.default_rng(0)
    clean, noise = rng.normal(size=(2, 3, 1, 200, 200))
    alpha_bar = ALPHA_BAR[steps].reshape(-1, 1, 1, 1)
    x = alpha_bar**0.5 * 0.1 * clean + (1 - alpha_bar) ** 0.5 * noise
    found = ddm2.matched_state(torch.tensor(x), torch.tensor(0.1 * clean))
    assert found == pytest.approx(steps, abs=3)


def test_published_ddm2_trains_on_the_residual_at_the_matched_step():
    rng = np.random.default_rng(0)
    y_bar = torch.tensor(rng.uniform(-1, 0, (2, 1, 60, 60)))
    x = y_bar + 0.05 + 0.3 * torch.tensor(rng.normal(size=y_bar.shape))
    alpha_bar = torch.tensor(ALPHA_BAR[ddm2.matched_state(x, y_bar)]).reshape(-1, 1, 1, 1)
    start, noise = ddm2.calibrated(x, y_bar)
    torch.testing.assert_close(alpha_bar**0.5 * start + (1 - alpha_bar) ** 0.5 * noise, x)
    assert noise.mean((2, 3)).abs().max() < 1e-12
    assert (start - y_bar).std((2, 3)).max() < 1e-12


def test_published_ddm2_starts_from_the_measurement_and_clamps():
    x, seen = 0.3 * torch.randn(1, 1, 40, 40, generator=torch.Generator().manual_seed(0)), []

    def too_bright(quotient, sigma, level):
        seen.append(level * quotient)
        return torch.full_like(quotient, 3)

    stages = SimpleNamespace(
        regression=lambda *_: 0 * x, diffusion=SimpleNamespace(small=False, averaged=too_bright)
    )
    out = ddm2._sample(stages, 3, Batch(x, 0 * x + 0.3, x, [], [np.random.default_rng(0)]))
    torch.testing.assert_close(seen[0], x)
    assert (out.images == 1).all()
    assert Settings(method="ddm2", preset="published").resolved().flips == 4


def test_published_ddm2_trains_both_stages():
    sizes = {"steps": 2, "batch": 1, "depth": 1, "crop": 16}
    settings = Settings(method="ddm2", preset="published", **sizes)
    losses = pipeline.train_model([lambda: prepared(SMALL)], settings, Runtime()).losses
    assert len(losses) == 3
    assert 0 < losses.min() <= losses.max() < np.inf


def test_noisier2noise_owns_up_to_its_departure():
    assert "not, as in the original" in REGISTRY["noisier2noise"].methods_text


@pytest.mark.parametrize("name", [name for name in REGISTRY if name.startswith("patch2self")])
def test_each_patch2self_denoises_a_scan(name):
    scan = phantom(20, snr=6)
    assert gain_db(scan, load_denoiser(REGISTRY[name]).denoise(scan.noisy, scan.gradients)) > 1.5


def test_radius_1_is_the_regression_on_the_other_volumes_patches():
    data = SMALL.noisy[..., 1:].astype(float)
    centred = np.pad(data - data.mean((0, 1, 2)), [(1, 1)] * 3 + [(0, 0)])
    others = sliding_window_view(centred[..., 1:], (3, 3, 3), (0, 1, 2)).reshape(-1, 54)
    target = data[..., 0].ravel()
    expected = others @ np.linalg.lstsq(others, target - target.mean(), rcond=None)[0]
    out = load_denoiser(REGISTRY["patch2self_radius1"]).denoise(data, None)
    np.testing.assert_allclose(out[..., 0].ravel(), expected + target.mean(), atol=0.01)


def test_a_coreset_gives_nearly_the_whole_regression(monkeypatch):
    scan = phantom(20, snr=6)
    whole = load_denoiser(REGISTRY["patch2self"]).denoise(scan.noisy, scan.gradients)
    monkeypatch.setattr(Sketched, "coreset", 2000)
    assert 0 < (Sketched().denoise(scan.noisy, scan.gradients) - whole).std() < 0.15 * scan.sigma


def test_a_method_that_keeps_no_weights_can_be_trained(difusion, dwi, tiny, tmp_path):
    model = tmp_path / "dip.safetensors"
    difusion("train", dwi, "--out", model, "--method", "dip", *tiny).succeeded()
    assert load_model(model).settings.method == "dip"


def test_dip_does_not_magnify_rounding_errors(repeats):
    raw, settings = repeats.noisy[..., :2], Settings(method="dip", preset="fast", steps=4)
    first, second = (denoise(raw * gain, settings=settings) / gain for gain in (1, 1.1))
    assert np.std(first - second) < 1e-4 * np.std(first - raw)

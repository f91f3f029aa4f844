"""Starting weights, and the places by which training is stopped."""

import itertools
import json

import attrs
import numpy as np
import pytest
import torch

from pydra_difusion import InputError, Runtime, Settings, denoise, load_config
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.method import pipeline
from pydra_difusion.method.denoisers.twin import start
from pydra_difusion.method.denoisers.twin.blend import Blend
from pydra_difusion.method.denoisers.twin.pairs import A, TwinPairs
from pydra_difusion.method.noise.model import magnitude_mean
from pydra_difusion.method.prepare.components import Components, tissue_moments
from pydra_difusion.method.training.loop import EarlyStopping
from pydra_difusion.support.files import digest
from pydra_difusion.support.machine import Workers
from pydra_difusion.workflows.arms import DenoiseArm
from tests.helpers import TINY, gain_db, load, phantom, sidecar, toml
from tests.method.scans import HEAD, applied, prepared, trained

pytestmark = pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning")
EXACT = Runtime(precision="float32")


def untrained(scan, data=None, **options):
    table = scan.gradients
    data = scan.noisy if data is None else data
    return denoise(data, table.bvals, table.bvecs, steps=0, flips=1, precision="float32", **options)


def test_the_shipped_weights_are_small():
    assert start.SHIPPED.stat().st_size < 2e6


@pytest.mark.parametrize(
    ("shells", "least"), [({1000: 2}, 2), ({1000: 20}, 7), ({700: 30, 2000: 50}, 6)], ids=str
)
def test_with_no_training_they_denoise_any_protocol(shells, least):
    scan = make_phantom(shells, 1, 15, (36, 40, 10))
    assert gain_db(scan, untrained(scan)) > least


@pytest.mark.parametrize("options", [{"steps": 0}, {"twin_network": "flat", "preset": "fast"}])
def test_they_draw_nothing_in_an_empty_bottle(options):
    raw = np.random.default_rng(0).normal(500, 20, (40, 40, 8, 20))
    assert np.std(denoise(raw, **options) - 500) < 0.15 * 20


@pytest.mark.parametrize(
    ("snr", "options", "init", "network"),
    [
        (15, {}, "shipped", "unet"),
        (300, {}, "shipped", "flat"),
        (300, {"init": "shipped"}, "shipped", "unet"),
        (300, {"twin_network": "unet"}, "random", "unet"),
        (300, {"width": 16}, "random", "flat"),
    ],
)
def test_a_scan_with_much_signal_starts_from_the_flat_network(snr, options, init, network):
    model = trained(Settings(steps=1, batch=1, **options), phantom(20, snr=snr))
    assert (model.settings.init, model.settings.twin_network) == (init, network)
    assert model.start_sha256 == (digest(start.SHIPPED) if init == "shipped" else None)


def test_the_flat_network_gains_more_from_its_weights_than_from_twice_the_steps():
    scan = phantom(20, (36, 40, 10), snr=200)
    table = scan.gradients
    shipped, from_scratch = (
        gain_db(
            scan, denoise(scan.noisy, table.bvals, table.bvecs, batch=4, rician=False, **options)
        )
        for options in ({"steps": 20}, {"steps": 40, "init": "random"})
    )
    assert shipped > from_scratch + 0.2  # 0.27 to 0.38, by the seed


def test_a_scan_too_small_to_judge_its_training_keeps_the_shipped_unet():
    scan = phantom(20, (48, 54, 3))
    model = trained(Settings(), scan)
    assert (model.settings.init, model.settings.steps) == ("shipped", 0)
    assert trained(Settings(twin_network="flat", batch=1), scan).settings.steps > 0
    assert trained(Settings(steps=2), scan).settings.steps == 2
    assert trained(Settings(init="random", width=8, batch=1, crop=16), scan).settings.steps > 0


def test_pairs_have_the_extra_noise_of_volumes_that_stand_above_the_floor():
    head = make_phantom({1000: 8, 4000: 8}, 1, 8, (36, 40, 10))
    scan = prepared(head)
    components = components_of(scan)
    pairs = TwinPairs([scan], components, Settings(batch=64).resolved())
    x, x_prime, *_ = pairs.draw(np.random.default_rng(0))
    added = np.tensordot(components.basis, (x_prime - x).numpy() / (A + 1 / A), (1, 1))
    noise = scan.stack.from_image(head.noisy - magnitude_mean(head.clean / head.sigma) * head.sigma)
    true = (noise / scan.noise.magnitude_std)[:, scan.stack.tissue].var(1)
    ours = added.var((1, 2, 3))
    assert true[1:9].mean() > 1.15 * true[9:].mean()
    assert ours[1:9].mean() / ours[9:].mean() == pytest.approx(
        true[1:9].mean() / true[9:].mean(), abs=0.07
    )


def test_a_larger_network_starts_as_the_same_function():
    assert untrained(phantom(), width=56, depth=2) == pytest.approx(untrained(phantom()), abs=0.05)


@pytest.mark.parametrize(
    ("init", "network"),
    [("shipped", "both"), *itertools.product(("shipped", "random"), ("unet", "flat"))],
)
def test_a_model_as_the_start_gives_what_the_model_gives(init, network, tmp_path):
    settings = Settings(init=init, twin_network=network, steps=4, batch=2)
    model = pipeline.train_model([prepared], settings, EXACT).save(tmp_path / "m")
    assert untrained(phantom(), init=model, width=70, depth=2) == pytest.approx(
        untrained(phantom(), model=model), abs=0.01 * phantom().sigma
    )


def test_a_blend_takes_the_share_that_comes_nearest():
    blend = Blend({"first": torch.nn.Identity(), "second": torch.nn.Tanh()})
    x, counted = torch.linspace(-3, 3, 20), torch.arange(20) < 15
    for share, taken in ((0.3, 0.3), (-1, 0), (2, 1)):
        blend.weigh([x, x.tanh()], torch.lerp(x, x.tanh(), share) + 9 * ~counted, counted)
        torch.testing.assert_close(blend(x), torch.lerp(x, x.tanh(), taken))


def test_a_network_that_has_learnt_little_does_not_spoil_the_blend():
    both, alone = (
        pipeline.train_model([lambda: prepared(HEAD)], Settings(batch=2, **options), EXACT)
        for options in ({"steps": 3, "preset": "best"}, {"steps": 0, "preset": "best"})
    )
    assert (both.settings.twin_network, alone.settings.twin_network) == ("both", "unet")
    assert gain_db(HEAD, applied(both)[0]) > gain_db(HEAD, applied(alone)[0]) - 0.1


def test_a_model_of_another_protocol_is_a_start_and_enters_the_cache_key(difusion, dwi, tmp_path):
    file, out = tmp_path / "other.safetensors", tmp_path / "out.nii"
    options = ["--init", file, "--config", toml(tmp_path / "a.toml", steps=2, batch=2)]
    results = []
    for seed in (0, 1):
        trained(Settings(steps=4, learning_rate=0.002, seed=seed), phantom(20)).save(file)
        difusion("denoise", dwi, out, "-w", tmp_path / "work", "--force", *options).succeeded()
        assert sidecar(out)["start_sha256"] == digest(file)
        results.append(load(out))
    assert (results[0] != results[1]).any()
    assert gain_db(phantom(), results[1]) > 4
    difusion("denoise", dwi, out, "--force", "--init", "radnom").refused("'random'")
    difusion("denoise", dwi, out, "--force", "--init", dwi).refused(dwi, "not a difusion model")


def test_what_cannot_be_a_start_is_refused(tmp_path):
    paper = trained(Settings(method="paper", **TINY)).save(tmp_path / "paper.safetensors")
    twin = trained(Settings(**TINY)).save(tmp_path / "twin.safetensors")
    named = Settings(init=twin)
    for settings, cause in [
        ({"init": paper}, "is a paper model"),
        ({"init": twin, "method": "paper"}, "takes no starting weights"),
        ({"init": twin, "width": 4}, "has a width of 8"),
        ({"init": twin, "twin_network": "unet"}, "has the twin_network flat"),
        ({"twin_network": "flat", "steps": 0}, "untrained"),
        ({"init": "random", "steps": 0}, "untrained"),
        ({"width": 8, "steps": 0}, "untrained"),
    ]:
        with pytest.raises(InputError, match=cause):
            trained(Settings(**settings))
    trained(Settings(**TINY, seed=1)).save(twin)
    with pytest.raises(InputError, match="has changed"):
        trained(named)


def test_the_record_names_the_weights(difusion, dwi, tmp_path):
    out = tmp_path / "out.nii"
    difusion("denoise", dwi, out, "--config", toml(tmp_path / "a.toml", steps=0)).succeeded()
    assert (sidecar(out)["start_sha256"], sidecar(out)["steps_taken"]) == (digest(start.SHIPPED), 0)


def test_settings_of_version_1_train_from_nothing_as_they_did(tmp_path):
    settings = load_config(toml(tmp_path / "a.toml", format_version=1)).settings.resolved()
    assert (settings.has_start, settings.steps, settings.learning_rate) == (False, 700, 0.025)
    assert (settings.twin_network, settings.batch, settings.crop) == ("unet", 8, 32)
    assert load_config(toml(tmp_path / "a.toml", seed=1)).settings.has_start


def test_a_start_in_a_settings_file_is_found_beside_it(tmp_path):
    (tmp_path / "m.safetensors").write_text(json.dumps("any content"))
    settings = load_config(toml(tmp_path / "a.toml", init="m.safetensors")).settings
    assert attrs.evolve(settings, seed=1).init_file == tmp_path / "m.safetensors"


def components_of(scan):
    return Components.of_moments(tissue_moments(scan, Workers()))


def test_held_out_voxels_never_teach():
    scan = prepared(HEAD)
    pairs = TwinPairs([scan], components_of(scan), Settings().resolved())
    measured, teaching = pairs.masks[0].numpy().transpose(3, 0, 1, 2)
    assert 0.03 < (measured & ~teaching).sum() / scan.stack.tissue.sum() < 0.09
    pairs.channels[0][..., 0] = torch.from_numpy(1e4 * (measured & ~teaching))
    taught, judged = pairs.draw(np.random.default_rng(0)), pairs.held_out_pair()
    assert (taught.x[:, :1] * taught.weight).max() < 10 < taught.x.max()
    assert judged.x[:, :1][judged.weight > 0].min() > 1e3


@pytest.mark.parametrize(("steps", "stopped", "kept"), [(200, 200, 91), (400, 250, 81)])
def test_training_stops_once_the_held_out_loss_has_turned_and_keeps_the_best(steps, stopped, kept):
    network = torch.nn.Linear(1, 1, bias=False)
    network.weight.data.zero_()
    stopping = EarlyStopping(network, lambda judged: (judged.weight.sum() - 90) ** 2, steps)
    step = 0
    while not stopping.done:
        network.weight.data.fill_(step := step + 1)
        stopping.follow(step)
    stopping.keep_best()
    assert (step, stopping.best_step) == (stopped, 100)
    assert network.weight.item() == pytest.approx(kept, abs=0.7)


@pytest.mark.parametrize(
    ("losses", "stopped", "kept"),
    [([3.0, 2, 2.1], 50, 25), ([3.0, 3.1, 2, 1.99, 1.989], 100, 100)],
)
def test_the_default_stops_at_the_first_check_that_gains_too_little(losses, stopped, kept):
    network, losses, default = torch.nn.Linear(1, 1), iter(torch.tensor(losses)), Settings()
    stopping = EarlyStopping(
        network, lambda _: next(losses), default.resolved().steps, default.resolved().recipe
    )
    for step in range(1, stopped + 1):
        assert not stopping.done
        stopping.follow(step)
    assert (stopping.done, stopping.best_step) == (True, kept)


def test_training_that_does_harm_is_undone():
    harmful, none = (
        pipeline.train_model([lambda: prepared(HEAD)], Settings(batch=1, **options), EXACT)
        for options in ({"steps": 20, "learning_rate": 0.5}, {"steps": 0})
    )
    assert harmful.kept_step == 0
    assert (applied(harmful)[0] == applied(none)[0]).all()


def test_a_fold_never_starts_from_a_model_that_may_have_seen_it(dwi, tmp_path):
    settings = Settings(init=trained(Settings(**TINY)).save(tmp_path / "m.safetensors"), steps=0)

    def start_of(**fold):
        arm = DenoiseArm(dwi=dwi, method="difusion", settings=settings, **fold)
        return arm.construct()["denoise"].inputs.settings.init

    assert (start_of(), start_of(is_fold=True)) == (settings.init, "auto")


def test_the_noise_of_a_pair_is_correlated_between_slices_as_the_scans_is():
    scan = prepared(HEAD)
    scan.noise = attrs.evolve(scan.noise, slice_correlation=0.5)
    pairs = TwinPairs([scan], components_of(scan), Settings(batch=32).resolved())
    pairs.channels[0].zero_()
    pair = pairs.draw(np.random.default_rng(0))
    own, beside = (images[:, 0].ravel() for images in (pair.x_prime, pair.context))
    assert np.corrcoef(own, beside)[0, 1] == pytest.approx(0.5, abs=0.05)


def test_a_slice_with_a_dropout_is_left_out_of_the_loss():
    data = HEAD.noisy.copy()
    data[:, :, 7, 5] *= 0.3
    scan = prepared(HEAD, data)
    pairs = TwinPairs([scan], components_of(scan), Settings().resolved())
    assert np.flatnonzero(~pairs.masks[0][..., 1].numpy().any((1, 2))).tolist() == [7]

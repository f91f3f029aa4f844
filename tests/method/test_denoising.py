import signal
import warnings

import attrs
import numpy as np
import pytest
import torch

from pydra_difusion import DifusionError, DifusionWarning, InputError, Runtime, Settings, denoise
from pydra_difusion.evaluation.kspace import kspace_repeats
from pydra_difusion.evaluation.scanner import moved
from pydra_difusion.method import pipeline
from pydra_difusion.method.denoisers.paper.network import PaperNetwork
from pydra_difusion.method.denoisers.paper.pairs import PaperPairs
from pydra_difusion.method.denoisers.paper.sampling import sample_volumes
from pydra_difusion.method.denoisers.twin.network import TwinNetwork
from pydra_difusion.method.denoisers.twin.pairs import TwinPairs
from pydra_difusion.method.denoisers.twin.sampling import TwinSampler
from pydra_difusion.method.diffusion.fusion import fusion_loss
from pydra_difusion.method.diffusion.sampling import flip_average, sample
from pydra_difusion.method.networks.weights import new_network, trained_network
from pydra_difusion.method.noise.estimate import estimate_noise
from pydra_difusion.method.prepare.components import Components, find_components
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.method.training import loop
from pydra_difusion.method.training.checkpoint import Checkpoints
from pydra_difusion.method.training.device import Compute, choose_compute, in_slabs
from pydra_difusion.method.training.optimiser import Optimiser
from pydra_difusion.scan.series import scan_from_arrays
from tests.helpers import TINY, gain_db, phantom
from tests.method.scans import measured

CPU = Compute(torch.device("cpu"))
HEAD = phantom(20, (40, 44, 16))


def prepared(scan=None, data=None):
    scan = scan or phantom()
    table = scan.gradients
    stack = Stack(
        scan_from_arrays(
            scan.noisy if data is None else data, table.bvals, table.bvecs, None, 2, 50
        )
    )
    return PreparedScan(stack, estimate_noise(stack))


def trained(settings, scan=None, checkpoints=None):
    return pipeline.train_model([lambda: prepared(scan)], settings, Runtime(), checkpoints)


def applied(model, data=None, **sampling):
    scan = prepared(HEAD, data)
    outcome = pipeline.apply_model(scan, model, Settings(**{"detail": 0} | sampling), Runtime())
    return scan.stack.scan.data, outcome


@pytest.fixture(scope="module")
def model():
    return trained(Settings(preset="fast"), HEAD)


def test_twin_removes_noise_and_keeps_contrast_and_means(model):
    out, outcome = applied(model)
    assert gain_db(HEAD, out) > 6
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
    assert set(applied(model)[1].applied.stopping_steps) == {300}
    assert set(applied(model, adaptive_stop=False, t_r=2)[1].applied.stopping_steps) == {1}


def test_rician_removes_the_floor(model):
    dark = HEAD.brain[..., None] & (HEAD.clean < 3 * HEAD.sigma)
    plain, corrected = (
        np.mean((applied(model, rician=r)[0] - HEAD.clean)[dark]) for r in (False, True)
    )
    assert abs(corrected) < plain / 2


def test_paper_gains_4_db_on_repeats():
    clean = phantom(6, (48, 56, 6)).clean[..., 1]
    noisy = kspace_repeats(clean, 0.08, 16, coils=1)
    with warnings.catch_warnings(action="ignore"):
        out = denoise(noisy, method="paper", preset="fast")
    before, after = (np.mean((x - clean[..., None])[clean > 300] ** 2) for x in (noisy, out))
    assert 10 * np.log10(before / after) >= 4


def test_paper_passes_b0s_through_and_is_caught_losing_directions():
    with pytest.warns(DifusionWarning, match="Do not trust.*directional contrast"):
        out = denoise(HEAD.noisy, HEAD.gradients.bvals, method="paper", **TINY)
    assert (out[..., 0] == HEAD.noisy[..., 0]).all()


def test_paper_stops_by_csnr_and_every_ablation_changes_the_result():
    base = TINY | {"method": "paper", "t_r": 3, "p": 100, "csnr": 1}

    def run(**changes):
        scan, outcome = pipeline.denoise_scan(
            prepared().stack.scan, Settings(**base | changes), Runtime()
        )
        return scan.result(False), outcome.applied.stopping_steps

    whole, steps = run()
    assert set(steps) == {1}
    assert set(run(csnr=0)[1]) == {300}
    assert (run(csnr=0, adaptive_stop=False)[0] == whole).all()
    for ablation in (
        {"fusion": False},
        {"xi": "gaussian"},
        {"t_c": 1000},
        {"t_r": 1},
        {"p": 50},
        {"eta": 1},
    ):
        assert abs(run(**ablation)[0] - whole).max() > 0.1, ablation


def test_published_network_builds_takes_a_step_and_samples():
    settings = Settings(preset="published", steps=1, batch=2, t_r=1, p=299, csnr=1)
    recipe = Settings(preset="published").resolved()
    assert (recipe.method, recipe.steps, recipe.batch, recipe.learning_rate) == (
        "paper",
        100_000,
        32,
        1e-4,
    )
    scan = prepared(phantom(6, (20, 18, 4)))
    model = pipeline.train_model([lambda: scan], settings, Runtime())
    assert round(sum(w.size for w in model.weights.values()) / 1e6, 1) == 24.5
    start = new_network(lambda: PaperNetwork(model.settings, CPU), 0, "cpu").state_dict()
    assert not np.array_equal(start["body.tail.2.weight"], model.weights["body.tail.2.weight"])
    _, values, stops = next(pipeline.sample_shard(scan, model, settings, Runtime(), 0, 1))
    assert values.shape == scan.stack.shape
    assert np.std(values - scan.stack.data[1]) > 0.1 * phantom().sigma
    assert set(stops) == {1}


@pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning")
@pytest.mark.parametrize("method", ["twin", "paper"])
def test_a_seed_gives_the_same_bytes_and_leaves_the_input_and_torch_alone(method):
    data, state = phantom().noisy.copy(), torch.get_rng_state()
    first, second, other = (denoise(data, method=method, seed=seed, **TINY) for seed in (3, 3, 4))
    assert first.tobytes() == second.tobytes() != other.tobytes()
    assert (data == phantom().noisy).all()
    assert (torch.get_rng_state() == state).all()


@pytest.mark.parametrize("method", ["twin", "paper"])
def test_batching_changes_nothing(method):
    model = trained(Settings(method=method, **TINY))
    settings = attrs.evolve(
        model.settings, eta=1, t_r=3, p=150, csnr=1.01 if method == "twin" else 0.3
    )
    results = []
    for size in (1, 3, 10):
        scan = prepared()
        if method == "twin":
            components = Components.from_arrays(model.extras)
            network = trained_network(
                lambda c=components: TwinNetwork("flat", c, settings.width, 1, CPU), model, "cpu"
            )
            sampler = TwinSampler(scan, network, components, settings, CPU.device)
            results.append([estimate.out * phantom().sigma for estimate in sampler.estimates(size)])
        else:
            network = trained_network(lambda: PaperNetwork(settings, CPU), model, "cpu")
            volumes = sample_volumes(scan, network, settings, CPU.device, [1, 5], size)
            results.append([volume.values for volume in volumes])
    np.testing.assert_allclose(results[1:], [results[0]] * 2, atol=0.02)


@pytest.mark.parametrize(
    "settings",
    [
        Settings(**TINY),
        Settings(method="paper", xi="gaussian", **TINY),
        Settings(preset="published", batch=1),
    ],
)
def test_every_tensor_follows_the_device(settings):
    meta, settings = Compute(torch.device("meta")), settings.resolved()
    scan, rng = prepared(), np.random.default_rng(0)
    if settings.method == "twin":
        components = find_components([scan])
        pairs, network = (
            TwinPairs([scan], components, settings),
            TwinNetwork("flat", components, 8, 1, meta),
        )
    else:
        pairs, network = PaperPairs([scan], settings), PaperNetwork(settings, meta)
    loss = fusion_loss(network.to("meta"), pairs, settings, meta.device, rng)
    loss.backward()
    Optimiser(network, 0.01, 1, settings.recipe.optimiser, False).step(0)
    x, _, context, _ = pairs.draw(rng).to(meta.device)
    rngs = [np.random.default_rng(0)] * len(x)
    out, _ = sample(
        lambda x_t, t, _: flip_average(network, x_t, t, 2, context), x, [2, 1], None, 1, x, rngs
    )
    assert loss.is_meta
    assert out.is_meta


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_an_absent_gpu_is_refused():
    with pytest.raises(InputError, match="device cuda"):
        denoise(phantom().noisy, device="cuda")


def test_a_cpu_without_bfloat16_computes_in_float32(monkeypatch):
    monkeypatch.setattr("pydra_difusion.method.training.device._cpu_flags", lambda: ["avx2"])
    assert not choose_compute(Runtime(device="cpu")).mixed


def test_a_full_gpu_gets_smaller_slabs():
    def work(slab):
        if len(slab) > 2:
            raise torch.OutOfMemoryError
        return list(slab)

    assert [result for _, result in in_slabs(work, range(5), 8)] == [[0, 1], [2, 3], [4]]


def test_a_loss_that_is_not_a_number_is_an_error(monkeypatch):
    forward = TwinNetwork.forward
    monkeypatch.setattr(TwinNetwork, "forward", lambda *given: forward(*given) * np.nan)
    with pytest.raises(DifusionError, match="diverged at step 1"):
        denoise(phantom().noisy, **TINY)


@pytest.mark.parametrize("method", ["twin", "paper"])
@pytest.mark.parametrize("torn", [False, True])
def test_interrupted_training_resumes_to_the_same_bytes(tmp_path, monkeypatch, method, torn):
    settings, checkpoints = Settings(method=method, **TINY | {"steps": 48}), Checkpoints(tmp_path)
    unbroken, steps, real = trained(settings), [], loop.take_step

    def interrupting(*arguments):
        steps.append(arguments[3])
        if len(steps) == 22:
            signal.raise_signal(signal.SIGINT)
        return real(*arguments)

    monkeypatch.setattr(loop, "take_step", interrupting)
    with pytest.raises(KeyboardInterrupt):
        trained(settings, checkpoints=checkpoints)
    if torn:
        newest = max(tmp_path.iterdir())
        newest.write_bytes(newest.read_bytes()[:-100])
    resumed = trained(settings, checkpoints=checkpoints)
    assert steps[22] == (20 if torn else 22)
    assert resumed.save(tmp_path / "a").read_bytes() == unbroken.save(tmp_path / "b").read_bytes()


def test_a_setting_acts_on_a_stored_model_or_that_is_told(model):
    head = moved(HEAD, 1)

    def run(**settings):
        scan = measured(head)
        outcome = pipeline.apply_model(scan, model, Settings(**settings), Runtime())
        return gain_db(head, scan.result(False)), outcome

    (followed, plain), (ignored, unaligned) = run(), run(align=False, steps=5, preset="fast")
    assert ignored < followed - 0.5
    assert (plain.settings.align, unaligned.settings.align) == (True, False)
    assert "These settings had no effect, since the model has its own: steps." in unaligned.warnings

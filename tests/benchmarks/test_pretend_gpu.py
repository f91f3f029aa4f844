"""Where tensors lie, and what a run asks of a GPU. The dry runs take every method through it."""

import threading

import numpy as np
import pytest
import torch

from benchmarks.training import after_each_step, train_on
from pydra_difusion import Runtime, Settings, denoise
from pydra_difusion.method.prepare.prepared import PreparedScan
from tests.helpers import TINY, phantom

pytestmark = [
    pytest.mark.pretend,
    pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning"),
]
GPU, SCAN = Runtime(device="cuda"), phantom()
PUBLISHED = {"preset": "published", "depth": 1, "crop": 16}


@pytest.fixture(scope="module", autouse=True)
def gpu():
    from benchmarks.gpu import pretend  # which the oldest torch cannot import

    pretend.install()
    return pretend


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    trained = train_on(SCAN.noisy, SCAN.gradients, Settings(steps=0), Runtime(device="cpu"))
    return trained.save(tmp_path_factory.mktemp("model") / "twin.safetensors")


def denoised(**options):
    table = SCAN.gradients
    return denoise(SCAN.noisy, table.bvals, table.bvecs, precision="float32", **options)


def second_step(gpu, threads=1, **settings):
    """What the second step of training asks of the GPU."""
    counts, runtime = [], Runtime(device="cuda", threads=threads)
    with after_each_step(lambda _: counts.append(gpu.traffic.copy())):
        train_on(SCAN.noisy, SCAN.gradients, Settings(steps=2, **settings), runtime)
    return counts[1] - counts[0]


def test_it_computes_and_refuses_what_cuda_refuses(gpu):
    here, there = torch.arange(3.0), torch.arange(3.0).to(gpu.NAME)
    assert (there * torch.tensor(2) + there[torch.tensor([2, 1, 0])]).tolist() == [2, 3, 4]
    for mixed in (lambda: there + here, lambda: torch.cat([here, there]), lambda: here[there > 0]):
        with pytest.raises(RuntimeError, match="one is on cpu"):
            mixed()
    with pytest.raises((TypeError, RuntimeError)):
        there.numpy()


@pytest.mark.parametrize(
    "settings",
    [{}, {"method": "paper", "xi": "gaussian"}, {"method": "matched"}, PUBLISHED],
    ids=["twin", "gaussian", "matched", "published"],
)
def test_a_step_draws_once_for_its_batch_and_never_waits(gpu, settings):
    asked = second_step(gpu, batch=4, **settings)
    assert asked["uniform_"] + asked["normal_"] == 1
    assert asked["sort"] <= 1
    assert asked["waits"] == 0


def test_adam_takes_all_parameters_at_once(gpu):
    asked = second_step(gpu, method="paper", batch=1, **PUBLISHED)
    assert (asked["_foreach_addcdiv_"], asked["addcdiv_"], asked["lerp_"]) == (1, 0, 0)


def test_workers_leave_a_gpus_batch_whole(gpu):
    assert second_step(gpu, threads=3) == second_step(gpu, threads=1)


@pytest.mark.parametrize("name", ["noisier2noise", "r2r", "noise2score", "neighbor2neighbor"])
def test_a_baselines_published_loss_reaches_every_weight(name):
    """The optimiser refuses a weight that has no gradient."""
    settings = Settings(method=name, steps=1, batch=2, **PUBLISHED)
    assert np.isfinite(train_on(SCAN.noisy, SCAN.gradients, settings, GPU).losses).all()


@pytest.mark.parametrize("has_room", [True, False])
def test_early_stopping_and_the_regression_follow_the_device(monkeypatch, has_room):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (2**40 if has_room else 0, 2**40))
    scan, settings = phantom(12, (40, 44, 16)), Settings(**TINY)
    ours, theirs = (
        train_on(scan.noisy, scan.gradients, settings, Runtime(device=name, precision="float32"))
        for name in ("cuda", "cpu")
    )
    assert ours.kept_step == theirs.kept_step == settings.steps
    found, expected = ours.extras["regression"], theirs.extras["regression"]
    # A GPU draws other noise in training, which moves the coefficients by about a tenth.
    assert np.linalg.norm(found - expected) < 0.2 * np.linalg.norm(expected)


def test_many_workers_prepare_slices_and_one_thread_feeds_the_gpu(gpu, model, monkeypatch):
    workers = 6
    subtract, together = PreparedScan.subtract, threading.Barrier(workers, timeout=60)

    def meeting(scan, index, residual):
        if index < workers:
            together.wait()
        subtract(scan, index, residual)

    expected = denoised(model=model, device="cpu", rician=False)
    monkeypatch.setattr(PreparedScan, "subtract", meeting)
    gpu.convolving_threads.clear()
    found = denoised(model=model, device="cuda", threads=workers, rician=False)
    assert len(gpu.convolving_threads - {threading.get_ident()}) == 1
    np.testing.assert_allclose(found, expected, atol=0.002 * SCAN.sigma)


def test_each_worker_halves_its_slab_when_memory_runs_out(model, monkeypatch):
    conv2d, refused = torch.nn.functional.conv2d, []

    def with_little_memory(images, *others):
        if len(images) > 2:
            refused.append(len(images))
            raise torch.OutOfMemoryError
        return conv2d(images, *others)

    chain = {"model": model, "device": "cuda", "eta": 1, "csnr": 1.05, "t_r": 1, "p": 299}
    chain["rician"] = False  # the steps of the floor's table are as large as the tolerance
    expected = denoised(**chain)
    monkeypatch.setattr(torch.nn.functional, "conv2d", with_little_memory)
    found = denoised(**chain, threads=3)
    assert refused
    np.testing.assert_allclose(found, expected, atol=0.002 * SCAN.sigma)

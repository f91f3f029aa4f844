"""GPUs that cannot be used, or must be shared. torch's answers are stood in for."""

import os
import re

import pytest
import torch
from pydra.compose import python

from pydra_difusion import DifusionError, InputError, Runtime, Settings
from pydra_difusion.execution import Needs, make_worker, submit
from pydra_difusion.method.pipeline import apply_model
from pydra_difusion.method.training import accelerator
from pydra_difusion.method.training.device import choose_compute, computing, in_slabs
from pydra_difusion.support.alerts import alerts
from tests.helpers import TINY, sidecar
from tests.method.scans import prepared, trained

OLD_DRIVER = "The NVIDIA driver on your system is too old (found version 12020)"
NO_KERNEL = "CUDA error: no kernel image is available for execution on the device"
NO_DRIVER = "Found no NVIDIA driver on your system"
CPU = torch.device("cpu")


def cuda_says(monkeypatch, words):
    """A machine with a card, on which torch's build for CUDA fails with these `words`."""

    def fail():
        raise RuntimeError(f"{words}. Please look into it\nFor debugging pass more options")

    for name in ("CUDA_VISIBLE_DEVICES", "SLURM_JOB_ID", "SLURM_JOB_GPUS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "current_device", fail)
    monkeypatch.setattr(accelerator, "_device_files", lambda: ["nvidia0"])


@pytest.fixture(params=[OLD_DRIVER, NO_KERNEL], ids=["old driver", "old GPU"])
def cause(request, monkeypatch):
    cuda_says(monkeypatch, request.param)
    return request.param


def test_a_gpu_that_cannot_be_used_is_refused_or_fails_its_job(cause, monkeypatch):
    with pytest.raises(InputError, match="device cuda") as caught:
        choose_compute(Runtime(device="cuda"))
    assert f'says "{cause}". Install' in str(caught.value)
    monkeypatch.setenv("SLURM_JOB_GPUS", "0")
    with pytest.raises(DifusionError, match="was given a GPU") as caught:
        choose_compute(Runtime())
    assert cause in str(caught.value)
    assert choose_compute(Runtime(device="cpu")).device.type == "cpu"


def test_elsewhere_auto_warns_once_and_doctor_explains(cause, difusion, dwi, tiny, tmp_path):
    (line,) = difusion("denoise", dwi, tmp_path / "out.nii", *tiny).succeeded().err.splitlines()
    assert line.startswith("difusion: warning: The GPU cannot be used")
    assert cause in line
    assert re.fullmatch("cpu in (bfloat16|float32)", sidecar(tmp_path / "out.nii")["computed_on"])
    assert cause in difusion("doctor").succeeded().out


def test_a_gpu_that_the_user_hid_is_not_missed(cause, monkeypatch, caplog):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert (choose_compute(Runtime()).device.type, caplog.text) == ("cpu", "")


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        (NO_DRIVER, r"--nv \(Apptainer\) or --gpus all \(Docker\)"),
        ("No CUDA GPUs are available", "check CUDA_VISIBLE_DEVICES"),
        ("CUDA error: out of memory", "Wait until the GPU is free"),
    ],
)
def test_a_gpu_that_is_withheld_is_not_blamed_on_torchs_build(monkeypatch, words, hint):
    cuda_says(monkeypatch, words)
    with pytest.raises(InputError, match=hint) as caught:
        choose_compute(Runtime(device="cuda"))
    assert "build of torch" not in str(caught.value)


def test_doctor_explains_a_container_that_shows_no_card(monkeypatch, difusion):
    cuda_says(monkeypatch, NO_DRIVER)
    monkeypatch.setattr(accelerator, "_device_files", list)
    assert "--gpus all" in difusion("doctor").succeeded().out


@pytest.fixture
def mps(monkeypatch):
    """A Mac, whose GPU the CPU plays."""
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(accelerator, "device_named", lambda name: CPU)


def test_a_gpu_that_agrees_with_the_cpu_passes_its_trial_and_disturbs_nothing(mps):
    before = torch.get_rng_state()
    with torch.inference_mode():
        assert accelerator.find_obstacle("mps") is None
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("fault", ["forward", "backward", "not a number"])
def test_a_gpu_that_convolves_wrongly_is_not_used(mps, monkeypatch, caplog, fault):
    conv2d, calls = torch.nn.functional.conv2d, []

    def wrong_at_first(images, weight, *others):
        """It ignores the strides of the first kernel of a trial, as MPS has done."""
        misread = weight.permute(0, 2, 3, 1).reshape(weight.shape)
        faulty = {
            "forward": misread,
            "backward": weight.detach() + misread - misread.detach(),
            "not a number": weight * torch.nan,
        }
        calls.append(1)
        return conv2d(images, faulty[fault] if len(calls) == 1 else weight, *others)

    monkeypatch.setattr(torch.nn.functional, "conv2d", wrong_at_first)
    choose_compute(Runtime())
    assert re.search(
        "The GPU cannot be used, so this runs more slowly on the CPU: .* computes wrongly",
        caplog.text,
    )
    calls.clear()
    with pytest.raises(InputError, match=r"device mps: .* computes wrongly"):
        choose_compute(Runtime(device="mps"))


def test_a_gpu_that_becomes_free_after_sampling_began_is_not_named(monkeypatch):
    model, tried = trained(Settings(**TINY)), []

    def busy_at_first(name):
        tried.append(name)
        return accelerator.Obstacle("it is busy", "Wait") if len(tried) == 1 else None

    monkeypatch.setattr(accelerator, "find_obstacle", busy_at_first)
    outcome = apply_model(prepared(), model, Settings(), Runtime(precision="float32"))
    assert (outcome.computed_on, len(tried)) == ("cpu in float32", 1)


def test_float32_turns_tf32_off_and_back_on():
    with computing(Runtime(device="cpu", precision="float32")):
        assert not torch.backends.cudnn.allow_tf32
    assert torch.backends.cudnn.allow_tf32


def test_lack_of_memory_on_mps_halves_the_slab_and_other_errors_pass():
    def work(slices):
        if len(slices) > 2:
            raise RuntimeError(message)
        return len(slices)

    message = "MPS backend out of memory (MPS allocated: 8.9 GB)"
    assert list(in_slabs(work, range(5), 8)) == [2, 2, 1]
    with pytest.raises(DifusionError, match="ran out of memory"), computing(Runtime(device="cpu")):
        work(range(3))
    message = "shapes cannot be multiplied"
    with pytest.raises(RuntimeError, match=message):
        list(in_slabs(work, range(5), 8))


def _which_gpu(number: int) -> str:
    alerts.warning("said by job %d", number)
    return os.environ["CUDA_VISIBLE_DEVICES"]


def test_parallel_jobs_take_a_gpu_each_and_their_alerts_reach_the_driver(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,3")
    task = Needs(gpu=True)(python.define(_which_gpu, name="Sample"))().split(number=[0, 1])
    worker = make_worker("cf", processors=2, threads=1)
    assert sorted(submit(task, tmp_path, worker).out) == ["2", "3"]
    assert {"said by job 0", "said by job 1"} <= set(caplog.messages)

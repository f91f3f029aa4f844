"""GPUs that cannot be used, or must be shared. torch's answers are stood in for."""

import os
import re

import pytest
import torch
from pydra.compose import python

from pydra_difusion import DifusionError, InputError, Runtime
from pydra_difusion.execution import Needs, make_worker, submit
from pydra_difusion.method.training import device as devices
from pydra_difusion.method.training.device import choose_compute, computing, in_slabs
from pydra_difusion.support.alerts import alerts
from tests.helpers import sidecar

OLD_DRIVER = "The NVIDIA driver on your system is too old (found version 12020)"
NO_KERNEL = "CUDA error: no kernel image is available for execution on the device"


@pytest.fixture(params=[OLD_DRIVER, NO_KERNEL], ids=["old driver", "old GPU"])
def cause(request, monkeypatch):
    def fail():
        raise RuntimeError(f"{request.param}\nFor debugging consider passing more options")

    for name in ("CUDA_VISIBLE_DEVICES", "SLURM_JOB_ID", "SLURM_JOB_GPUS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: request.param == NO_KERNEL)
    monkeypatch.setattr(torch.cuda, "init", fail)
    monkeypatch.setattr(devices, "_run_a_kernel", fail)
    monkeypatch.setattr(devices, "_device_files", lambda: ["nvidia0"])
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


def test_float32_turns_tf32_off_and_back_on():
    with computing(Runtime(device="cpu", precision="float32")):
        assert not torch.backends.cudnn.allow_tf32
    assert torch.backends.cudnn.allow_tf32


def test_lack_of_memory_on_mps_halves_the_slab_and_other_errors_pass():
    def work(slices):
        if len(slices) > 2:
            raise RuntimeError(message)

    message = "MPS backend out of memory (MPS allocated: 8.9 GB)"
    assert [len(slab) for slab, _ in in_slabs(work, range(5), 8)] == [2, 2, 1]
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

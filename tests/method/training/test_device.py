import pytest
import torch

from pydra_difusion import InputError, Runtime, denoise
from pydra_difusion.method.training.device import choose_compute, in_slabs
from tests.helpers import phantom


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

    assert list(in_slabs(work, range(5), 8)) == [[0, 1], [2, 3], [4]]

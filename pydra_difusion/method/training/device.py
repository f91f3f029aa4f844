"""Where torch computes, and in what precision."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import attrs
import torch

from pydra_difusion.errors import DifusionError, refusal
from pydra_difusion.machine import limited_threads
from pydra_difusion.messages import log
from pydra_difusion.settings import Runtime


@attrs.frozen
class Compute:
    """A device, and whether convolutions on it run in bfloat16."""

    device: torch.device
    mixed: bool = False

    def __str__(self) -> str:
        return f"{self.device} in {'bfloat16' if self.mixed else 'float32'}"

    def autocast(self) -> AbstractContextManager[object]:
        """The context in which to run a network's body."""
        return torch.autocast(self.device.type, torch.bfloat16) if self.mixed else nullcontext()


def choose_compute(runtime: Runtime) -> Compute:
    """The device asked for, or the best one present."""
    present = {
        "cuda": torch.cuda.is_available(),
        "mps": torch.backends.mps.is_available(),
        "cpu": True,
    }
    name = next(n for n in present if present[n]) if runtime.device == "auto" else runtime.device
    if not present[name]:
        cause = f"torch {torch.__version__} finds no such device here"
        raise refusal(
            f"device {name}", cause, "Use device cpu, or check the driver and torch's build"
        )
    return Compute(torch.device(name), runtime.precision == "auto" and _has_bfloat16(name))


@contextmanager
def computing(runtime: Runtime) -> Iterator[Compute]:
    """Hold torch to the thread budget and to repeatable kernels, and put it back afterwards."""
    cudnn = torch.backends.cudnn
    before = torch.get_num_threads(), cudnn.deterministic
    try:
        with limited_threads(runtime.threads) as threads:
            torch.set_num_threads(threads)
            cudnn.deterministic = True
            compute = choose_compute(runtime)
            log.debug("Computing on %s, with %d threads", compute, threads)
            yield compute
    except torch.OutOfMemoryError as error:
        raise DifusionError(
            "The GPU ran out of memory. Set a smaller batch in the settings, or use device cpu."
        ) from error
    finally:
        torch.set_num_threads(before[0])
        cudnn.deterministic = before[1]


def _has_bfloat16(device: str) -> bool:
    """Only hardware support counts: emulated bfloat16 is many times slower than float32."""
    if device == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    capped = os.environ.get("ONEDNN_MAX_CPU_ISA", "").upper().startswith(("SSE", "AVX2"))
    probe = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)
    return device == "cpu" and not capped and probe()

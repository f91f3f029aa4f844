"""Where torch computes, and in what precision."""

import os
import socket
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import attrs
import torch

from pydra_difusion.method.training import gpu
from pydra_difusion.settings import Runtime
from pydra_difusion.support.alerts import alerts
from pydra_difusion.support.errors import DifusionError, one_line, refusal
from pydra_difusion.support.machine import limited_threads
from pydra_difusion.support.messages import log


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
    """The device asked for, or the best one that works."""
    name = runtime.device
    if name in ("auto", "cuda") and _cuda_works(required=name == "cuda"):
        name = "cuda"
    elif name == "auto":
        name = "mps" if torch.backends.mps.is_available() else "cpu"
    elif name == "mps" and not torch.backends.mps.is_available():
        cause = f"torch {torch.__version__} finds no such device here"
        raise refusal("device mps", cause, "Use device cpu, or check torch's build")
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
            with _without_tf32() if runtime.precision == "float32" else nullcontext():
                yield compute
    except RuntimeError as error:
        if not gpu.is_out_of_memory(error):
            raise
        raise DifusionError(
            "The GPU ran out of memory. Set a smaller batch in the settings, or use device cpu."
        ) from error
    finally:
        torch.set_num_threads(before[0])
        cudnn.deterministic = before[1]


def _cuda_works(required: bool) -> bool:
    """A GPU that cannot be used is never passed over in silence."""
    if not (obstacle := gpu.cuda_obstacle()):
        return True
    cure = gpu.cure_for(obstacle)
    if gpu.was_given_a_gpu():
        cause = f"This job was given a GPU on {socket.gethostname()} and cannot use it: {obstacle}"
        raise DifusionError(one_line(f"{cause}. {cure}."))
    if required:
        raise refusal("device cuda", obstacle, cure)
    if gpu.has_a_gpu():
        alerts.warning("The GPU cannot be used, so the CPU is: %s. %s.", obstacle, cure)
    return False


@contextmanager
def _without_tf32() -> Iterator[None]:
    """From Ampere on, cuDNN rounds float32 to a 10-bit mantissa unless it is told not to."""
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    switches: list[tuple[object, str, object]]
    try:
        switches = [(part, "allow_tf32", False) for part in (cudnn, matmul) if part.allow_tf32]
    except RuntimeError:  # the caller has used torch's newer switches, which bar the older ones
        parts = cudnn.conv, matmul  # type: ignore[attr-defined]
        switches = [(part, "fp32_precision", "ieee") for part in parts]
    with ExitStack() as undo:
        for part, name, off in switches:
            undo.callback(setattr, part, name, getattr(part, name))
            setattr(part, name, off)
        yield


def _has_bfloat16(device: str) -> bool:
    """Only hardware support counts: emulated bfloat16 is many times slower than float32."""
    if device == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    capped = os.environ.get("ONEDNN_MAX_CPU_ISA", "").upper().startswith(("SSE", "AVX2"))
    probe = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)
    return device == "cpu" and not capped and probe()

"""Where torch computes, in what precision, and in how large batches."""

import os
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

import attrs
import torch

from pydra_difusion.method.training import accelerator
from pydra_difusion.method.training.accelerator import is_out_of_memory
from pydra_difusion.settings import Runtime
from pydra_difusion.support.alerts import alerts
from pydra_difusion.support.errors import DifusionError, InputError, one_line
from pydra_difusion.support.machine import limited_threads
from pydra_difusion.support.messages import log


@attrs.frozen
class Compute:
    """A device, and whether convolutions on it run in bfloat16."""

    device: torch.device
    mixed: bool = False

    def __str__(self) -> str:
        return f"{self.device.type} in {'bfloat16' if self.mixed else 'float32'}"

    def held_in(self, runtime: Runtime) -> Runtime:
        """`runtime` with this choice made, so that ``auto`` cannot choose otherwise later."""
        name = self.device.type if self.device.type in ("cpu", "mps") else "cuda"
        return attrs.evolve(runtime, device=name)

    def autocast(self) -> AbstractContextManager[object]:
        """The context in which to run a network's body."""
        return torch.autocast(self.device.type, torch.bfloat16) if self.mixed else nullcontext()


def choose_compute(runtime: Runtime) -> Compute:
    """The device asked for, or the best one that works."""
    name = accelerator.default_accelerator() if runtime.device == "auto" else runtime.device
    if name != "cpu" and not _works(name, required=runtime.device != "auto"):
        name = "cpu"
    mixed = runtime.precision == "auto" and _has_bfloat16(name)
    return Compute(accelerator.device_named(name), mixed)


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
        if not is_out_of_memory(error):
            raise
        raise DifusionError(
            "The GPU ran out of memory. Set a smaller batch in the settings, or use device cpu."
        ) from error
    finally:
        torch.set_num_threads(before[0])
        cudnn.deterministic = before[1]


def _works(name: str, required: bool) -> bool:
    """A GPU that cannot be used is never passed over in silence."""
    if not (obstacle := accelerator.find_obstacle(name)):
        return True
    why = f"{obstacle.cause}. {obstacle.hint}."
    if accelerator.was_given_a_gpu():
        given = f"This job was given a GPU on {socket.gethostname()}"
        raise DifusionError(one_line(f"{given} and cannot use it: {why}"))
    if required:
        raise InputError(f"device {name}", obstacle.cause, obstacle.hint)
    if accelerator.has_a_gpu():
        alerts.warning("The GPU cannot be used, so this runs more slowly on the CPU: %s", why)
    return False


@contextmanager
def _without_tf32() -> Iterator[None]:
    """From Ampere on, cuDNN rounds float32 to a 10-bit mantissa unless it is told not to."""
    cudnn = torch.backends.cudnn
    matmul = torch.backends.cuda.matmul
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
    return device == "cpu" and not capped and "avx512_bf16" in _cpu_flags()


@cache
def _cpu_flags() -> list[str]:
    """Older releases of torch tell them only by private names. Empty but on Linux."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line.split() for line in lines if line.startswith("flags")), [])
    return []


Result = TypeVar("Result")


def slab_size(pixels: int, device: torch.device) -> int:
    """Slices a batch: what stays near a CPU's cache, or keeps a GPU busy."""
    return max(1, (2**15 if device.type == "cpu" else 2**20) // pixels)


def in_slabs(
    work: Callable[[Sequence[int]], Result], slices: Sequence[int], size: int
) -> Iterator[Result]:
    """Yield `work(slab)` for `size` slices at a time, or on fewer if the GPU runs out of memory."""
    while len(slices):
        try:
            result = work(slices[:size])
        except RuntimeError as error:
            if size == 1 or not is_out_of_memory(error):
                raise
            size //= 2
        else:
            yield result
            slices = slices[size:]


def record_as_graphs(network: torch.nn.Module, *examples: torch.Tensor) -> None:
    """On CUDA, make `network` replay its two passes, for training on inputs like the `examples`.

    A large network's thousands of kernels take longer to launch one by one than to run.
    """
    if examples[0].is_cuda:
        # CUDA's GroupNorm copies any other layout to this one.
        network.to(memory_format=torch.contiguous_format)  # type: ignore[call-overload]
        torch.cuda.make_graphed_callables(network, examples)


def upload(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """`tensor` on `device`. It goes through pinned memory, so the host need not wait for a card."""
    if not tensor.is_cpu or device.type in ("cpu", "mps"):
        return tensor.to(device)
    return tensor.contiguous().pin_memory().to(device, non_blocking=True)


def has_room(device: torch.device, size: int) -> bool:
    """Whether `size` bytes of data would leave a GPU at least as much to work in."""
    if device.type == "mps":
        return 2 * size < torch.mps.recommended_max_memory()
    return device.type == "cpu" or 2 * size < torch.cuda.mem_get_info(device)[0]

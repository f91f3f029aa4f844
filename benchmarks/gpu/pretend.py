"""A pretend GPU, on which the CPU computes, so that all the code for a card runs without one.

It is a device of its own to torch. As CUDA does, it refuses an operation that mixes its tensors
with the host's, has its own random numbers, computes in bfloat16 under autocast, and can run out of
memory. It cannot tell how fast or how exact a card's kernels are.

A process that has called `install` keeps the device to its end. It uses a backend for
Python that the oldest torch which we allow lacks.

    python -m benchmarks.gpu.pretend denoise dwi.nii.gz out.nii.gz

is the ``difusion`` command with it.
"""

import sys
import threading
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils import backend_registration

from pydra_difusion.cli import main
from pydra_difusion.method.training import accelerator

NAME = "pretend"
_CPU = torch.device("cpu")
_CAPACITY = 2**34  # bytes

aten = torch.ops.aten
#: Those that CUDA lets take indices from the host.
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
#: Those whose result's size, or whose result, the host must wait for.
_READING = {aten._local_scalar_dense, aten.nonzero, aten.equal}
_IN_BFLOAT16 = (aten.conv2d.default, aten.linear.default, aten.matmul.default)

#: What has been asked of the device: ``kernels``, ``uploads``, the host's ``waits``, and each
#: operation by its name.
traffic = Counter[str]()
#: The threads that have run a convolution on it.
convolving_threads = set[int]()


class Memory:
    """The bytes that the device's tensors hold, in the terms of `torch.cuda`."""

    def __init__(self) -> None:
        self.limit, self.used, self.peak, self.failures = _CAPACITY, 0, 0, 0
        self._lock = threading.RLock()

    def take(self, size: int) -> None:
        with self._lock:
            if self.used + size > self.limit:
                self.failures += 1
                raise torch.OutOfMemoryError("The pretend GPU is out of memory")
            self.used += size
            self.peak = max(self.peak, self.used)

    def release(self, size: int) -> None:
        with self._lock:
            self.used -= size


memory = Memory()


class PretendTensor(Tensor):
    """A tensor of the device, whose values lie in a tensor of the `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    host: Tensor
    held = 0  # bytes

    def __new__(cls, host: Tensor, is_view: bool = False) -> "PretendTensor":
        held = 0 if is_view else host.nbytes
        memory.take(held)
        layout = host.shape, host.stride(), host.storage_offset()
        tensor = Tensor._make_wrapper_subclass(cls, *layout, dtype=host.dtype, device=f"{NAME}:0")
        tensor.host, tensor.held = host, held
        return tensor

    def __del__(self) -> None:
        memory.release(self.held)

    def __repr__(self) -> str:
        return f"{NAME} {self.host}"

    def __deepcopy__(self, memo: dict) -> Tensor:
        copy = self.detach().clone()
        return torch.nn.Parameter(copy, self.requires_grad) if _is_parameter(self) else copy

    def tolist(self) -> list:
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(
        cls, operation: OpOverload, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        return _run(operation, *args, **kwargs or {})


def _is_parameter(tensor: Tensor) -> bool:
    return isinstance(tensor, torch.nn.Parameter)


def _run(operation: OpOverload, /, *args: Any, **kwargs: Any) -> Any:
    """Do on the host what was asked of the device."""
    kind = operation.overloadpacket
    if kind is aten.copy_:
        return _copy(*args, **kwargs)
    _require_one_device(operation, args, kwargs)
    to_host = kwargs.get("device") == _CPU
    _count(operation, waits=to_host or kind in _READING or _has_mask(operation, args))
    if "device" in kwargs:
        kwargs |= {"device": _CPU}
    result = operation(*_each(_unwrap, args), **{k: _each(_unwrap, v) for k, v in kwargs.items()})
    if torch.Tag.inplace_view in operation.tags:
        return _with_shape_of_host(args[0])
    if "out" in kwargs:
        return _with_shape_of_host(kwargs["out"])
    if operation.__name__.partition(".")[0].endswith("_"):  # in place
        return None if result is None else args[0]
    return result if to_host else _each(partial(PretendTensor, is_view=operation.is_view), result)


def _copy(target: Tensor, source: Tensor, non_blocking: bool = False) -> Tensor:
    """A copy from the host makes it wait, unless that is not asked for and the source is pinned."""
    uploads, downloads = (not isinstance(each, PretendTensor) for each in (source, target))
    hidden = non_blocking and getattr(source, "pinned", False)
    traffic["uploads"] += uploads
    _count(aten.copy_.default, waits=downloads or (uploads and not hidden))
    _unwrap(target).copy_(_unwrap(source))
    return target


def _require_one_device(operation: OpOverload, args: tuple, kwargs: dict) -> None:
    def check(tensor: Tensor) -> None:
        if not isinstance(tensor, PretendTensor) and tensor.ndim:
            raise RuntimeError(f"Expected all tensors of {operation} on {NAME}, but one is on cpu")

    if operation.overloadpacket in _INDEXING:
        args = args[0], *args[2:]
    _each(check, [*args, *kwargs.values()])


def _has_mask(operation: OpOverload, args: tuple) -> bool:
    indices = args[1] if operation.overloadpacket in _INDEXING else ()
    return any(index is not None and index.dtype == torch.bool for index in indices)


def _count(operation: OpOverload, waits: bool) -> None:
    name = operation.overloadpacket.__name__
    traffic[name] += 1
    traffic["kernels"] += not (operation.is_view or "empty" in name)
    traffic["waits"] += waits
    if name == "convolution":
        convolving_threads.add(threading.get_ident())


def _each(change: Callable[[Tensor], Any], value: Any) -> Any:
    """`value` with each tensor in it changed."""
    if isinstance(value, list | tuple):
        changed = [_each(change, item) for item in value]
        return changed if isinstance(value, list) else tuple(changed)
    return change(value) if isinstance(value, Tensor) else value


def _unwrap(tensor: Tensor) -> Tensor:
    return tensor.host if isinstance(tensor, PretendTensor) else tensor


def _with_shape_of_host(tensor: PretendTensor) -> Tensor:
    """For an operation that has reshaped its argument."""
    tensor.data = PretendTensor(tensor.host, is_view=True)
    return tensor


def _in_bfloat16(operation: OpOverload, *args: Any) -> Tensor:
    with torch.autocast(NAME, enabled=False):
        return operation(*_each(Tensor.bfloat16, args))


def _pinned(tensor: Tensor) -> Tensor:
    """CUDA would gather a tensor that has gaps in memory that is not pinned."""
    copy = tensor.clone()
    copy.pinned = tensor.is_contiguous()
    return copy


class _Generator(torch.Generator):
    """The host's, whichever device is asked for."""

    def __new__(cls, device: object = None) -> torch.Generator:
        return super().__new__(cls)


class _Backend(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self) -> list[torch.dtype]:
        return [torch.bfloat16]


@cache
def install() -> tuple[torch.library.Library, ...]:
    """Make the device, and let it answer to ``cuda``. Call it before any backward pass.

    Returns its kernels, which last only while they are referred to.
    """
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
    kernels, others = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
    for factory in (aten.empty.memory_format, aten.empty_strided.default, aten.arange.default):
        kernels.impl(factory, partial(_run, factory), "PrivateUse1")
    kernels.impl(aten._copy_from.default, lambda a, b, *_: _copy(b, a), "PrivateUse1")
    others.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for operation in _IN_BFLOAT16:
        kernels.impl(operation, partial(_in_bfloat16, operation), "AutocastPrivateUse1")
    _answer_for_cuda()
    return kernels, others


def _answer_for_cuda() -> None:
    device = torch.device(NAME, 0)
    accelerator.device_named = lambda name: device if name == "cuda" else torch.device(name)
    torch.Generator = _Generator
    torch.backends.cuda.is_built = lambda: True
    torch.backends.mps.is_available = lambda: False
    Tensor.pin_memory = _pinned
    answers = {
        "get_device_name": lambda: "a pretend GPU",
        "is_bf16_supported": lambda **_: True,
        "synchronize": lambda: None,
        "empty_cache": lambda: None,
        "mem_get_info": lambda *_: (memory.limit - memory.used, _CAPACITY),
        "memory_reserved": lambda: memory.used,
        "max_memory_reserved": lambda: memory.peak,
        "memory_stats": lambda: {"num_ooms": memory.failures},
        "reset_peak_memory_stats": lambda: setattr(memory, "peak", memory.used),
        "set_per_process_memory_fraction": lambda part: setattr(memory, "limit", part * _CAPACITY),
    }
    for name, answer in answers.items():
        setattr(torch.cuda, name, answer)


if __name__ == "__main__":
    install()
    sys.exit(main())

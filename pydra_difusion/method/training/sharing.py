"""Sharing torch's work out among threads, each of which computes its own images alone.

Torch's own threads meet at every operation, and in a convolution's backward pass they spin until
all have come. On cores that other work uses too, most of the time then goes in waiting. These
threads meet a few times a step, and sleep while they wait.

On a GPU the network's batch stays whole, and the threads do the work before and after it.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import attrs
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor, nn

from pydra_difusion.settings import ResolvedSettings
from pydra_difusion.support.machine import Workers, available_memory, working

#: Of its slice, the room that a worker needs. On a phantom of 64 volumes, each held 13 copies.
_COPIES_A_WORKER = 32
#: Pixels. With fewer each, threads wait longer for the interpreter than they save.
_MIN_SHARE = 2000


@contextmanager
def torch_workers(
    device: torch.device, most: int | None = None, slice_bytes: int = 0
) -> Iterator[Workers]:
    """Workers that divide torch's threads between them.

    Threads beyond the `most` workers share a CPU's convolutions. Beside a GPU they would be idle,
    so they become workers too, as far as memory has room for slices of `slice_bytes`.
    """
    threads = torch.get_num_threads()
    on_cpu = device.type == "cpu"
    if most and slice_bytes and not on_cpu:
        most = max(most, available_memory() // (_COPIES_A_WORKER * slice_bytes))
    count = min(threads, most or threads)
    if count == 1:
        yield Workers()
        return
    limit = partial(torch.set_num_threads, threads // count)
    try:
        with (
            threadpool_limits(1, "blas"),
            ThreadPoolExecutor(1, initializer=limit) as feeder,  # which starts at its first job
            working(count, limit) as workers,
        ):
            limit()
            yield workers if on_cpu else attrs.evolve(workers, gpu_feeder=feeder)
    finally:
        torch.set_num_threads(threads)


def training_workers(workers: Workers, settings: ResolvedSettings) -> Workers:
    """Those of the `workers` among which a step's batch is large enough to be shared."""
    count = min(workers.for_network.count, settings.batch * settings.crop**2 // _MIN_SHARE)
    return Workers(workers.pool, count) if count > 1 else Workers()


def data_parallel(network: nn.Module, workers: Workers) -> Callable[..., Tensor]:
    """`network`, for training, with a share of the batch for each worker.

    It must treat each image on its own and draw nothing at random. Its inputs get no gradient.
    """
    return partial(_in_shares, network, workers) if workers.count > 1 else network


def in_parts(network: nn.Module, workers: Workers, size: int, *inputs: Tensor) -> Tensor:
    """The output for a large batch, without gradients, from parts of `size` images."""
    parts = zip(*(batch.split(size) for batch in inputs), strict=True)
    outputs = workers.for_network.map(torch.no_grad()(lambda part: network(*part)), parts)
    return torch.cat(list(outputs))


def _in_shares(network: nn.Module, workers: Workers, *inputs: Tensor) -> Tensor:
    shares = zip(*(batch.chunk(workers.count) for batch in inputs), strict=True)
    outputs = workers.at_once(lambda share: network(*share), shares)
    return _Joined.apply(workers, outputs, *(p for p in network.parameters() if p.requires_grad))


class _Joined(torch.autograd.Function):
    """The shares' outputs as one batch, whose gradient is shared out in the same way."""

    @staticmethod
    def forward(ctx: Any, workers: Workers, outputs: Sequence[Tensor], *weights: Tensor) -> Tensor:
        ctx.workers = workers
        ctx.outputs = outputs
        ctx.weights = weights
        return torch.cat(list(outputs))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        def of_share(share: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
            output, its_gradient = share
            with torch.enable_grad():  # given `its_gradient` itself, torch would import SymPy
                return torch.autograd.grad((output * its_gradient).sum(), ctx.weights)

        gradients = gradient.split([len(output) for output in ctx.outputs])
        found = ctx.workers.at_once(of_share, zip(ctx.outputs, gradients, strict=True))
        return None, None, *(sum(rest, first) for first, *rest in zip(*found, strict=True))

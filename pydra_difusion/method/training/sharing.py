"""Sharing torch's work out among threads, each of which computes its own images alone.

Torch's own threads meet at every operation, and in a convolution's backward pass they spin until
all have come. On cores that other work uses too, most of the time then goes in waiting. These
threads meet a few times a step, and sleep while they wait.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor, nn

from pydra_difusion.support.machine import Workers, working


@contextmanager
def torch_workers(device: torch.device, most: int | None = None) -> Iterator[Workers]:
    """Workers that divide torch's threads between them. A GPU is fed by the caller alone."""
    threads = torch.get_num_threads()
    count = min(threads, most or threads) if device.type == "cpu" else 1
    if count == 1:
        yield Workers()
        return
    limit = partial(torch.set_num_threads, threads // count)
    try:
        with threadpool_limits(1, "blas"), working(count, limit) as workers:
            limit()
            yield workers
    finally:
        torch.set_num_threads(threads)


def shared_out(network: nn.Module, workers: Workers) -> Callable[..., Tensor]:
    """`network`, for training, with a share of the batch for each worker.

    It must treat each image on its own and draw nothing at random. Its inputs get no gradient.
    """
    return partial(_in_shares, network, workers) if workers.count > 1 else network


def in_parts(network: nn.Module, workers: Workers, size: int, *inputs: Tensor) -> Tensor:
    """The output for a large batch, without gradients, from parts of `size` images."""
    parts = zip(*(batch.split(size) for batch in inputs), strict=True)
    return torch.cat(list(workers.map(torch.no_grad()(lambda part: network(*part)), parts)))


def _in_shares(network: nn.Module, workers: Workers, *inputs: Tensor) -> Tensor:
    shares = zip(*(batch.chunk(workers.count) for batch in inputs), strict=True)
    outputs = workers.at_once(lambda share: network(*share), shares)
    return _Joined.apply(workers, outputs, *(p for p in network.parameters() if p.requires_grad))


class _Joined(torch.autograd.Function):
    """The shares' outputs as one batch, whose gradient is shared out in the same way."""

    @staticmethod
    def forward(ctx: Any, workers: Workers, outputs: Sequence[Tensor], *weights: Tensor) -> Tensor:
        ctx.workers, ctx.outputs, ctx.weights = workers, outputs, weights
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

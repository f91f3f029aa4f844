"""Sharing a batch out among threads, each of which computes its own images alone.

Torch's own threads meet at every operation, and in a convolution's backward pass they spin until
all have come. On cores that other work uses too, most of the time then goes in waiting. These
threads meet twice a step, and sleep while they wait.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn


@contextmanager
def shared_out(network: nn.Module, device: torch.device) -> Iterator[Callable[..., Tensor]]:
    """`network`, for training on the threads that torch has been given.

    It must treat each image on its own and draw nothing at random. Its inputs get no gradient.
    """
    threads = torch.get_num_threads()
    if device.type != "cpu" or threads == 1:
        yield network
        return
    torch.set_num_threads(1)
    try:
        with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            yield partial(_in_shares, network, pool, threads)
    finally:
        torch.set_num_threads(threads)


def _in_shares(network: nn.Module, pool: Executor, threads: int, *inputs: Tensor) -> Tensor:
    outputs = list(pool.map(network, *(batch.chunk(threads) for batch in inputs)))
    return _Joined.apply(pool, outputs, *network.parameters())


class _Joined(torch.autograd.Function):
    """The shares' outputs as one batch, whose gradient is shared out in the same way."""

    @staticmethod
    def forward(ctx: Any, pool: Executor, outputs: Sequence[Tensor], *weights: Tensor) -> Tensor:
        ctx.pool, ctx.outputs, ctx.weights = pool, outputs, weights
        return torch.cat(list(outputs))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        def of_share(output: Tensor, its_gradient: Tensor) -> tuple[Tensor, ...]:
            return torch.autograd.grad(output, ctx.weights, its_gradient)

        shares = gradient.split([len(output) for output in ctx.outputs])
        found = zip(*ctx.pool.map(of_share, ctx.outputs, shares), strict=True)
        return None, None, *(sum(rest, first) for first, *rest in found)

"""Working through slices in batches that fit the device."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch

from pydra_difusion.method.training.gpu import is_out_of_memory

Result = TypeVar("Result")


def slab_size(pixels: int, device: torch.device) -> int:
    """Slices a batch: what stays near a CPU's cache, or keeps a GPU busy."""
    return max(1, (2**15 if device.type == "cpu" else 2**20) // pixels)


def in_slabs(
    work: Callable[[Sequence[int]], Result], slices: Sequence[int], size: int
) -> Iterator[tuple[Sequence[int], Result]]:
    """Do `work` on `size` slices at a time, or on fewer if the GPU runs out of memory."""
    while len(slices):
        try:
            result = work(slices[:size])
        except RuntimeError as error:
            if size == 1 or not is_out_of_memory(error):
                raise
            size //= 2
        else:
            yield slices[:size], result
            slices = slices[size:]

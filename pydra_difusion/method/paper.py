"""The published method: x is a slice of one volume, and x' that slice of the volume before."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pydra_difusion.errors import DifusionError
from pydra_difusion.method.crops import Crops
from pydra_difusion.method.device import Compute
from pydra_difusion.method.forward import diffuse, draw_xi
from pydra_difusion.method.sampling import flip_average, sample
from pydra_difusion.method.schedule import run_walk
from pydra_difusion.method.slabs import in_slabs, slab_size
from pydra_difusion.method.sr3 import SR3UNet
from pydra_difusion.method.stack import Stack
from pydra_difusion.method.training import Pair
from pydra_difusion.method.unet import SmallUNet

RHO = (-0.93, -0.95)


def paired_volumes(stack: Stack) -> np.ndarray:
    """The weighted volumes; or all of them, as repeats, where none is known to be weighted."""
    weighted = _weighted_volumes(stack)
    return weighted if len(weighted) else stack.volumes


def _weighted_volumes(stack: Stack) -> np.ndarray:
    table = stack.scan.gradients
    return stack.volumes[table.weighted[stack.volumes]] if table else stack.volumes[:0]


def brain_coefficient(x: Tensor) -> Tensor:
    """b_x of each slice: large where little of it is tissue."""
    counts = [(x > rho).sum((1, 2, 3)).clamp(min=1) for rho in RHO]
    return x[0].numel() / (2 * counts[0]) + x[0].numel() / (2 * counts[1])


def distance(x: Tensor, out: Tensor) -> Tensor:
    """d of each slice, on the scale of the paper's CSNR values."""
    return (brain_coefficient(x) * (x - out).square().mean((1, 2, 3))).sqrt()


class UnitRange:
    """Maps each volume from 0 (or its minimum, if negative) and its maximum to [−1, 1].

    Repeats of one image share one range. Their maxima differ only by noise, and scaling each by
    its own would make x and x' differ in brightness.
    """

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.low, self.span = np.zeros(len(stack.data)), np.ones(len(stack.data))
        for index in stack.volumes:
            values = stack.data[index][np.isfinite(stack.data[index])]
            self.low[index] = values.min(initial=0)
            self.span[index] = values.max(initial=0) - self.low[index]
        if not len(_weighted_volumes(stack)):
            top = (self.low + self.span)[stack.volumes].max()
            self.low[:] = self.low.min()
            self.span[:] = top - self.low

    def read(self, index: int, volumes: np.ndarray) -> Tensor:
        """One slice of `volumes`, as (volume, row, column)."""
        low, span = self.low[volumes, None, None], self.span[volumes, None, None]
        return torch.from_numpy(2 * (self.stack.read(index, volumes) - low) / span - 1).float()

    def undo(self, values: np.ndarray, volume: int) -> np.ndarray:
        """Back to scanner units."""
        return ((values + 1) / 2 * self.span[volume] + self.low[volume]).astype(np.float32)


class PaperNetwork(nn.Module):
    """F: the published U-Net, or the small one as a correction to its input."""

    def __init__(self, settings: Any, compute: Compute) -> None:
        super().__init__()
        self.compute, self.published = compute, settings.preset == "published"
        size = settings.width, settings.depth
        self.body = SR3UNet(*size) if self.published else SmallUNet(1, 1, *size)

    def forward(self, x_t: Tensor, level: Tensor, context: None = None) -> Tensor:
        with self.compute.autocast():
            out = self.body(x_t if self.published else 4 * (x_t / level + 1), level).float()
        return out if self.published else x_t / level + out / 4


class PaperPairs:
    """Batches of slices, or crops of them, from consecutive volumes."""

    def __init__(self, stacks: Iterable[Stack], settings: Any) -> None:
        self.batch = settings.batch
        self.scans = [(UnitRange(stack), paired_volumes(stack)) for stack in stacks]
        self.crops = Crops([unit.stack.tissue for unit, _ in self.scans], settings.crop)

    def draw(self, rng: np.random.Generator) -> Pair:
        """A fresh batch."""
        crops = []
        for _ in range(self.batch):
            scan, index, window = self.crops.draw(rng)
            unit, volumes = self.scans[scan]
            j = rng.integers(len(volumes))
            crop = unit.read(index, volumes[[j, j - 1]]).permute(1, 2, 0)[window]
            crops.append(crop.flip([axis for axis in (0, 1) if rng.random() < 0.5]))
        return Pair(*torch.stack(crops).permute(0, 3, 1, 2).chunk(2, 1))

    def carried(self, t: np.ndarray) -> np.ndarray:
        """Nothing: the published network learns F whole."""
        return np.zeros(len(t))


def sample_volumes(
    stack: Stack,
    network: nn.Module,
    settings: Any,
    device: torch.device,
    wanted: Sequence[int],
    size: int | None = None,
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each `wanted` volume's index, denoised values and stopping steps.

    They come last first, so the caller may write each in place: no later pair needs it, save
    the first volume's, whose partner is copied beforehand.
    """
    unit, volumes, slices = UnitRange(stack), paired_volumes(stack), range(stack.shape[0])
    size = size or 2 * slab_size(stack.shape[1] * stack.shape[2], device)

    def read(j: int) -> Tensor:
        return torch.stack([unit.read(index, volumes[[j]]) for index in slices])

    last = read(-1)
    for j in reversed(np.flatnonzero(np.isin(volumes, wanted)).tolist()):
        pair = read(j).to(device), (read(j - 1) if j else last).to(device)
        work = partial(_sample_slab, network, settings, int(volumes[j]), *pair)
        values, stops = zip(*(result for _, result in in_slabs(work, slices, size)), strict=True)
        out = torch.cat(values)[:, 0].cpu().numpy()
        if not np.isfinite(out).all():
            raise DifusionError("Sampling gave values that are not numbers. Train the model again.")
        yield int(volumes[j]), unit.undo(out, volumes[j]), np.concatenate(stops)


def _sample_slab(
    network: nn.Module, settings: Any, volume: int, x: Tensor, x_prime: Tensor, slab: Sequence[int]
) -> tuple[Tensor, np.ndarray]:
    x, x_prime = x[list(slab)], x_prime[list(slab)]
    rngs = [np.random.default_rng([settings.seed, volume, index]) for index in slab]
    xi = draw_xi(settings.xi, x, x_prime, rngs)

    def stop(out: Tensor, rows: Tensor) -> Tensor:
        return distance(x[rows], out) > settings.csnr

    return sample(
        lambda x_t, t, _: flip_average(network, x_t, t, settings.flips).clamp(-1, 1),
        diffuse(x, x_prime, xi, settings.t_c, settings.fusion),
        run_walk(settings.t_c, settings.t_r, settings.p),
        stop if settings.adaptive_stop else None,
        settings.eta,
        xi,
        rngs,
    )

"""The published sampler (Algorithm 2), one volume at a time."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from pydra_difusion.method.denoiser import DenoisedVolume
from pydra_difusion.method.denoisers.paper.pairs import paired_volumes
from pydra_difusion.method.diffusion.fusion import diffuse, draw_xi, run_walk
from pydra_difusion.method.diffusion.sampling import flip_average, require_finite, sample
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.training.device import in_slabs, slab_size
from pydra_difusion.settings import ResolvedSettings

RHO = (-0.93, -0.95)


def brain_coefficient(x: Tensor) -> Tensor:
    """b_x of each slice (Eq. 12): large where little of it is tissue."""
    counts = [(x > rho).sum((1, 2, 3)).clamp(min=1) for rho in RHO]
    return x[0].numel() / (2 * counts[0]) + x[0].numel() / (2 * counts[1])


def distance(x: Tensor, out: Tensor) -> Tensor:
    """d_x of each slice (Eq. 13), as a root mean square: the scale of the paper's CSNR values."""
    return (brain_coefficient(x) * (x - out).square().mean((1, 2, 3))).sqrt()


def sample_volumes(
    scan: PreparedScan,
    network: nn.Module,
    settings: ResolvedSettings,
    device: torch.device,
    wanted: Sequence[int],
    size: int | None = None,
) -> Iterator[DenoisedVolume]:
    """Each `wanted` volume, denoised `size` slices at a time.

    They come last first, so the caller may write each in place: no later pair needs it, save
    the first volume's, whose partner is copied beforehand.
    """
    stack, unit = scan.stack, scan.unit_range
    volumes, slices = paired_volumes(stack), range(stack.shape[0])
    size = size or 2 * slab_size(stack.shape[1] * stack.shape[2], device)

    def read(j: int) -> Tensor:
        return torch.from_numpy(np.stack([unit.read(index, volumes[[j]]) for index in slices]))

    last = read(-1)
    for j in reversed(np.flatnonzero(np.isin(volumes, wanted)).tolist()):
        place, pair = int(volumes[j]), (read(j).to(device), (read(j - 1) if j else last).to(device))
        work = partial(_sample_slab, network, settings, place, *pair)
        values, stops = zip(*(result for _, result in in_slabs(work, slices, size)), strict=True)
        out = require_finite(torch.cat(values)[:, 0].cpu().numpy())
        yield DenoisedVolume(place, unit.undo(out, place), np.concatenate(stops))


def _sample_slab(
    network: nn.Module,
    settings: ResolvedSettings,
    volume: int,
    x: Tensor,
    x_prime: Tensor,
    slab: Sequence[int],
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

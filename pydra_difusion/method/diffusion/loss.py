"""The training objective."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.diffusion.forward import diffuse, draw_xi, per_image_each
from pydra_difusion.method.diffusion.schedule import ALPHA_BAR
from pydra_difusion.settings import Settings


class Pair(NamedTuple):
    """A batch of two measurements, with what else the network sees and where the loss counts."""

    x: Tensor
    x_prime: Tensor
    context: Tensor | None = None
    weight: Tensor | None = None

    def to(self, device: torch.device) -> "Pair":
        """The same batch on `device`."""
        context, weight = (None if a is None else a.to(device) for a in (self.context, self.weight))
        return Pair(self.x.to(device), self.x_prime.to(device), context, weight)


class Pairing(Protocol):
    """Where x and x' come from."""

    def draw(self, rng: np.random.Generator) -> Pair:
        """A fresh batch."""

    def leaked_noise(self, t: np.ndarray) -> np.ndarray:
        """The fraction of xₜ's noise that is known to stand in x too, and need not be learnt."""


def fusion_loss(
    network: Callable[..., Tensor],
    pairing: Pairing,
    settings: Settings,
    device: torch.device,
    rng: np.random.Generator,
) -> Tensor:
    """The mean of (x − F(xₜ, t))² over a batch, with t uniform in 1..T_c (Eq. 9)."""
    x, x_prime, context, weight = pairing.draw(rng).to(device)
    t = rng.integers(1, settings.t_c + 1, len(x))
    xi = draw_xi(settings.xi, x, x_prime, [rng] * len(x))
    x_t = diffuse(x, x_prime, xi, t, settings.fusion)
    level, leaked = per_image_each([np.sqrt(ALPHA_BAR[t]), pairing.leaked_noise(t)], x)
    out = torch.lerp(network(x_t, level, context), x_t / level, leaked)
    return squared_error(x, out, weight)


def squared_error(x: Tensor, out: Tensor, weight: Tensor | None) -> Tensor:
    """The mean of (x − out)² over the voxels that have `weight`."""
    error = (x - out).square()
    return error.mean() if weight is None else (error * weight).mean() / weight.mean().clamp(1e-6)

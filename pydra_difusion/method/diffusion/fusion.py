"""The paper's training: the schedule, the "Di-" noise, the forward process and the loss.

The schedule is in float64, and its index t runs from 0 to T. Images are (batch, channel, row,
column).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.training.device import upload
from pydra_difusion.settings import Settings

T = 1000
_FLAT_STEPS = 300
_FLAT_BETA = 5e-5
_LAST_BETA = 1e-2

BETA = np.r_[
    0, np.full(_FLAT_STEPS, _FLAT_BETA), np.linspace(_FLAT_BETA, _LAST_BETA, T - _FLAT_STEPS)
]
ALPHA_BAR = np.cumprod(1 - BETA)

Steps = int | np.ndarray


def lambdas(t: Steps) -> tuple[np.ndarray, np.ndarray]:
    """λ₁ and λ₂ at steps t ≥ 1 (Eq. 5): the weights of Fusion, and of a reverse step."""
    before = ALPHA_BAR[t - 1]
    now = ALPHA_BAR[t]
    return np.sqrt(before) * BETA[t] / (1 - now), np.sqrt(1 - BETA[t]) * (1 - before) / (1 - now)


def run_walk(t_c: int, t_r: int, p: int) -> list[int]:
    """The steps τ (Eq. 11): run from `t_c` in strides of `p`, then walk from `t_r` to 1.

    >>> run_walk(12, 3, 4)
    [12, 11, 7, 3, 2, 1]
    """
    return sorted({*range(1, t_r), *range(t_r, t_c, p), t_c}, reverse=True)


#: Sampling has one generator an image, and draws on the host, so that an image's result depends
#: neither on its batch nor on the device. Training has one a batch, which a GPU draws all at once.
Generators = Sequence[np.random.Generator] | np.random.Generator


def per_image(values: np.ndarray | float, like: Tensor) -> Tensor:
    """One number, or one for each image, ready to multiply the batch `like`."""
    return upload(torch.as_tensor(values, dtype=like.dtype), like.device).reshape(-1, 1, 1, 1)


def per_image_each(values: Sequence[np.ndarray], like: Tensor) -> tuple[Tensor, ...]:
    """`per_image` of several values, which reach the device in one transfer."""
    return per_image(np.array(values), like).chunk(len(values))


def shuffle(images: Tensor, rngs: Generators) -> Tensor:
    """Each image with its pixels in a new order."""
    count, channels, rows, columns = images.shape
    size = rows * columns
    device = images.device
    if generator := _generator_on(device, rngs):
        orders = torch.rand(count, size, generator=generator, device=device).argsort()
    else:
        drawn = np.stack([rng.permutation(size) for rng in _one_each(rngs, count)])
        orders = upload(torch.from_numpy(drawn), device)
    orders += torch.arange(count, device=device)[:, None] * size
    pixels = images.permute(0, 2, 3, 1).reshape(-1, channels).index_select(0, orders.flatten())
    return pixels.reshape(count, rows, columns, channels).permute(0, 3, 1, 2)


def _generator_on(device: torch.device, rngs: Generators) -> torch.Generator | None:
    """A GPU's own generator for a whole batch, or ``None`` if the host is to draw."""
    if device.type == "cpu" or not isinstance(rngs, np.random.Generator):
        return None
    return torch.Generator(device).manual_seed(int(rngs.integers(2**62)))


def _one_each(rngs: Generators, count: int) -> Sequence[np.random.Generator]:
    return [rngs] * count if isinstance(rngs, np.random.Generator) else rngs


def di_noise(x: Tensor, x_prime: Tensor, rngs: Generators) -> Tensor:
    """ξ (Eq. 8): the difference of the two measurements, less its mean, shuffled."""
    difference = x - x_prime
    return shuffle(difference - difference.mean((2, 3), keepdim=True), rngs)


def draw_xi(kind: str, x: Tensor, x_prime: Tensor, rngs: Generators) -> Tensor:
    """The "Di-" noise, or for the ablation ``gaussian`` standard normal noise."""
    return di_noise(x, x_prime, rngs) if kind == "di" else white_noise(x, rngs)


def white_noise(like: Tensor, rngs: Generators) -> Tensor:
    """Standard normal noise of the shape of the batch `like`."""
    if generator := _generator_on(like.device, rngs):
        return torch.randn(like.shape, generator=generator, device=like.device)
    drawn = [rng.standard_normal(like.shape[1:], np.float32) for rng in _one_each(rngs, len(like))]
    return upload(torch.from_numpy(np.stack(drawn)), like.device)


def diffuse(x: Tensor, x_prime: Tensor, xi: Tensor, t: Steps, fusion: bool = True) -> Tensor:
    """xₜ = √ᾱₜ (λ₁ x + λ₂ x') + √(1 − ᾱₜ) ξ (Eqs. 6 and 7).

    Without `fusion`, x' stands for the bracket.
    """
    lambda_1, lambda_2, of_signal, of_noise = per_image_each(
        [*lambdas(t), ALPHA_BAR[t] ** 0.5, (1 - ALPHA_BAR[t]) ** 0.5], x
    )
    return of_signal * (lambda_1 * x + lambda_2 * x_prime if fusion else x_prime) + of_noise * xi


class Pair(NamedTuple):
    """A batch of two measurements, with what else the network sees and where the loss counts."""

    x: Tensor
    x_prime: Tensor
    context: Tensor | None = None
    weight: Tensor | None = None

    def to(self, device: torch.device) -> "Pair":
        """The same batch on `device`."""
        x, x_prime = upload(self.x, device), upload(self.x_prime, device)
        context, weight = (None if a is None else upload(a, device) for a in self[2:])
        return Pair(x, x_prime, context, weight)


def fusion_loss(
    network: Callable[..., Tensor],
    pair: Pair,
    settings: Settings,
    rng: np.random.Generator,
    leaked_noise: Callable[[np.ndarray], np.ndarray] = np.zeros_like,
) -> Tensor:
    """The mean of (x − F(xₜ, t))² over a batch, with t uniform in 1..T_c (Eq. 9).

    `leaked_noise(t)` is the fraction of xₜ's noise that is known to stand in x too. The network
    need not learn that part.
    """
    x, x_prime, context, weight = pair
    t = rng.integers(1, settings.t_c + 1, len(x))
    xi = draw_xi(settings.xi, x, x_prime, rng)
    x_t = diffuse(x, x_prime, xi, t, settings.fusion)
    level, leaked = per_image_each([np.sqrt(ALPHA_BAR[t]), leaked_noise(t)], x)
    out = torch.lerp(network(x_t, level, context), x_t / level, leaked)
    return squared_error(x, out, weight)


def squared_error(x: Tensor, out: Tensor, weight: Tensor | None) -> Tensor:
    """The mean of (x − out)² over the voxels that have `weight`."""
    error = (x - out).square()
    return error.mean() if weight is None else (error * weight).mean() / weight.mean().clamp(1e-6)

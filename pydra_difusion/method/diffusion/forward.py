"""The forward process: the "Di-" noise and Fusion. Images are (batch, channel, row, column)."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.diffusion.schedule import ALPHA_BAR, Steps, lambdas

#: One generator an image, so that no image's draw depends on what it is batched with.
Generators = Sequence[np.random.Generator]


def per_image(values: np.ndarray | float, like: Tensor) -> Tensor:
    """One number, or one for each image, ready to multiply the batch `like`."""
    on_host = torch.as_tensor(values, dtype=like.dtype)
    return on_host.to(like.device, non_blocking=like.device.type != "mps").reshape(-1, 1, 1, 1)


def per_image_each(values: Sequence[np.ndarray], like: Tensor) -> tuple[Tensor, ...]:
    """`per_image` of several values, which reach the device in one transfer."""
    return per_image(np.array(values), like).chunk(len(values))


def shuffle(images: Tensor, rngs: Generators) -> Tensor:
    """Each image with its pixels in a new order."""
    count, channels, rows, columns = images.shape
    size = rows * columns
    order = torch.cat([_order(size, rng, images.device) + n * size for n, rng in enumerate(rngs)])
    pixels = images.permute(0, 2, 3, 1).reshape(-1, channels).index_select(0, order)
    return pixels.reshape(count, rows, columns, channels).permute(0, 3, 1, 2)


def _order(size: int, rng: np.random.Generator, device: torch.device) -> Tensor:
    if device.type == "cpu":
        return torch.from_numpy(rng.permutation(size))
    return torch.rand(size, generator=_generator(rng, device), device=device).argsort()


def _generator(rng: np.random.Generator, device: torch.device) -> torch.Generator:
    """One that draws on a GPU itself, so that only its seed comes from the host."""
    generator = torch.Generator("cpu" if device.type == "meta" else device)
    return generator.manual_seed(int(rng.integers(2**62)))


def di_noise(x: Tensor, x_prime: Tensor, rngs: Generators) -> Tensor:
    """ξ (Eq. 8): the difference of the two measurements, less its mean, shuffled."""
    difference = x - x_prime
    return shuffle(difference - difference.mean((2, 3), keepdim=True), rngs)


def draw_xi(kind: str, x: Tensor, x_prime: Tensor, rngs: Generators) -> Tensor:
    """The "Di-" noise, or for the ablation ``gaussian`` standard normal noise."""
    return di_noise(x, x_prime, rngs) if kind == "di" else white_noise(x, rngs)


def white_noise(like: Tensor, rngs: Generators) -> Tensor:
    """Standard normal noise of the shape of the batch `like`."""
    shape, device = tuple(like.shape[1:]), like.device
    if device.type == "cpu":
        return torch.from_numpy(np.stack([rng.standard_normal(shape, np.float32) for rng in rngs]))
    generators = (_generator(rng, device) for rng in rngs)
    return torch.stack([torch.randn(shape, generator=each, device=device) for each in generators])


def diffuse(x: Tensor, x_prime: Tensor, xi: Tensor, t: Steps, fusion: bool = True) -> Tensor:
    """xₜ = √ᾱₜ (λ₁ x + λ₂ x') + √(1 − ᾱₜ) ξ (Eqs. 6 and 7).

    Without `fusion`, x' stands for the bracket.
    """
    lambda_1, lambda_2, of_signal, of_noise = per_image_each(
        [*lambdas(t), ALPHA_BAR[t] ** 0.5, (1 - ALPHA_BAR[t]) ** 0.5], x
    )
    return of_signal * (lambda_1 * x + lambda_2 * x_prime if fusion else x_prime) + of_noise * xi

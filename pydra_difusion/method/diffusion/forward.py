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
    return torch.as_tensor(values, dtype=like.dtype).to(like.device).reshape(-1, 1, 1, 1)


def shuffle(images: Tensor, rngs: Generators) -> Tensor:
    """Each image with its pixels in a new order."""
    count, channels, rows, columns = images.shape
    size = rows * columns
    order = np.concatenate([rng.permutation(size) + n * size for n, rng in enumerate(rngs)])
    pixels = images.permute(0, 2, 3, 1).reshape(-1, channels)
    pixels = pixels.index_select(0, torch.from_numpy(order).to(images.device))
    return pixels.reshape(count, rows, columns, channels).permute(0, 3, 1, 2)


def di_noise(x: Tensor, x_prime: Tensor, rngs: Generators) -> Tensor:
    """ξ (Eq. 8): the difference of the two measurements, less its mean, shuffled."""
    difference = x - x_prime
    return shuffle(difference - difference.mean((2, 3), keepdim=True), rngs)


def draw_xi(kind: str, x: Tensor, x_prime: Tensor, rngs: Generators) -> Tensor:
    """The "Di-" noise, or for the ablation ``gaussian`` standard normal noise."""
    return di_noise(x, x_prime, rngs) if kind == "di" else white_noise(x, rngs)


def white_noise(like: Tensor, rngs: Generators) -> Tensor:
    """Standard normal noise of the shape of the batch `like`."""
    noise = np.stack([rng.standard_normal(tuple(like.shape[1:]), np.float32) for rng in rngs])
    return torch.from_numpy(noise).to(like.device)


def diffuse(x: Tensor, x_prime: Tensor, xi: Tensor, t: Steps, fusion: bool = True) -> Tensor:
    """xₜ = √ᾱₜ (λ₁ x + λ₂ x') + √(1 − ᾱₜ) ξ (Eqs. 6 and 7).

    Without `fusion`, x' stands for the bracket.
    """
    lambda_1, lambda_2 = lambdas(t)
    fused = per_image(lambda_1, x) * x + per_image(lambda_2, x) * x_prime if fusion else x_prime
    return per_image(ALPHA_BAR[t] ** 0.5, x) * fused + per_image((1 - ALPHA_BAR[t]) ** 0.5, x) * xi

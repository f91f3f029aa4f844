"""The small noise-conditioned U-Net that every preset but ``published`` uses."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

EMBEDDING = 32


def embed_level(level: Tensor) -> Tensor:
    """Sinusoids of √ᾱ, as (batch, EMBEDDING). It spans under 1% of its range, hence the 1000."""
    return sinusoids(1000 * (1 - level))


def sinusoids(values: Tensor) -> Tensor:
    """The positional encoding of one number an image, as (batch, EMBEDDING)."""
    exponents = torch.arange(EMBEDDING // 2, device=values.device) / (EMBEDDING // 2)
    phase = values.reshape(-1, 1) * torch.exp(-math.log(1e4) * exponents)
    return torch.cat([phase.sin(), phase.cos()], 1)


def pad_to_multiple(images: Tensor, multiple: int) -> Tensor:
    """Repeat the last row and column until both sizes are multiples of `multiple`."""
    rows, columns = (-size % multiple for size in images.shape[2:])
    return F.pad(images, (0, columns, 0, rows), "replicate") if rows or columns else images


class Pointwise(nn.Conv2d):
    """A 1×1 convolution as one product of matrices, which a CPU does faster on many channels."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 1)

    def forward(self, images: Tensor) -> Tensor:
        pixels = images.permute(0, 2, 3, 1).contiguous()
        return F.linear(pixels, self.weight.flatten(1), self.bias).permute(0, 3, 1, 2)


class GatedBlock(nn.Module):
    """A residual block in which each pixel decides how much of its neighbourhood to take in.

    It has one 3×3 convolution where a plain block has two, and learns faster on dMRI.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.spatial = nn.Conv2d(width, width, 3, padding=1)
        self.gate = Pointwise(width, width)
        self.mix = Pointwise(width, width)

    def forward(self, h: Tensor) -> Tensor:
        return h + self.mix(self.spatial(h) * self.gate(h).sigmoid_())


class SmallUNet(nn.Module):
    """Two levels and no normalisation, so that a crop and a whole slice are treated alike."""

    def __init__(self, inputs: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()

        def blocks(channels: int) -> nn.Module:
            return nn.Sequential(*(GatedBlock(channels) for _ in range(depth)))

        self.head = Pointwise(inputs, width)
        self.level = nn.Linear(EMBEDDING, width, bias=False)
        self.encode = blocks(width)
        self.down = nn.Conv2d(width, 2 * width, 2, stride=2)
        self.middle = blocks(2 * width)
        self.up = Pointwise(2 * width, width)
        self.decode = blocks(width)
        self.tail = Pointwise(width, outputs)
        for parameter in (*self.tail.parameters(), self.level.weight):
            nn.init.zeros_(parameter)

    def freeze_coarse_level(self) -> None:
        """Leave it out of training. It has two thirds of the weights."""
        for part in (self.down, self.middle, self.up):
            part.requires_grad_(False)

    def forward(self, images: Tensor, level: Tensor, bias: Tensor | float = 0) -> Tensor:
        """`bias` is (batch, width): what else is known of each image as a whole."""
        rows, columns = images.shape[2:]
        h = self.head(pad_to_multiple(images, 2))
        h = self.encode(h + (self.level(embed_level(level)) + bias)[:, :, None, None])
        h = h + F.interpolate(self.up(self.middle(self.down(h))), scale_factor=2.0)
        return self.tail(self.decode(h))[:, :, :rows, :columns]

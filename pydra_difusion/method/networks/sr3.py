"""The published network: an SR3-style U-Net of 24.5 M parameters."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pydra_difusion.method.networks.unet import EMBEDDING, pad_to_multiple, sinusoids

_MULTIPLIERS = (1, 2, 4, 8, 8)
_ATTENTION_LEVEL = 3
_GROUPS = 32


def _convolution(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.GroupNorm(_GROUPS, inputs), nn.SiLU(), nn.Conv2d(inputs, outputs, 3, padding=1)
    )


class _Attention(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.norm = nn.GroupNorm(_GROUPS, channels)
        self.qkv = nn.Conv2d(channels, 3 * channels, 1, bias=False)
        self.out = nn.Conv2d(channels, channels, 1)

    def forward(self, h: Tensor) -> Tensor:
        query, key, value = self.qkv(self.norm(h)).flatten(2).mT.chunk(3, 2)
        return h + self.out(F.scaled_dot_product_attention(query, key, value).mT.reshape(h.shape))


class _Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int, attend: bool) -> None:
        super().__init__()
        self.first, self.second = _convolution(inputs, outputs), _convolution(outputs, outputs)
        self.level = nn.Linear(EMBEDDING, outputs)
        self.skip = nn.Conv2d(inputs, outputs, 1) if inputs != outputs else nn.Identity()
        self.attention = _Attention(outputs) if attend else nn.Identity()

    def forward(self, h: Tensor, level: Tensor) -> Tensor:
        inner = self.first(h) + self.level(level)[:, :, None, None]
        return self.attention(self.second(inner) + self.skip(h))


class SR3UNet(nn.Module):
    """One or more slices in, one slice out, conditioned on √ᾱ."""

    def __init__(
        self,
        width: int,
        depth: int,
        encode: Callable[[Tensor], Tensor] = sinusoids,
        inputs: int = 1,
    ) -> None:
        super().__init__()
        self.encode = encode
        self.embed = nn.Sequential(
            nn.Linear(EMBEDDING, 4 * EMBEDDING), nn.SiLU(), nn.Linear(4 * EMBEDDING, EMBEDDING)
        )
        self.down = nn.ModuleList([nn.Conv2d(inputs, width, 3, padding=1)])
        skips = [width]
        for level, multiplier in enumerate(_MULTIPLIERS):
            for _ in range(depth):
                self.down.append(
                    _Residual(skips[-1], width * multiplier, level == _ATTENTION_LEVEL)
                )
                skips.append(width * multiplier)
            if level < len(_MULTIPLIERS) - 1:
                self.down.append(nn.Conv2d(skips[-1], skips[-1], 3, stride=2, padding=1))
                skips.append(skips[-1])
        channels = skips[-1]
        self.middle = nn.ModuleList(_Residual(channels, channels, a) for a in (True, False))
        self.up = nn.ModuleList()
        for level, multiplier in reversed(list(enumerate(_MULTIPLIERS))):
            for _ in range(depth + 1):
                inputs = channels + skips.pop()
                channels = width * multiplier
                self.up.append(_Residual(inputs, channels, level == _ATTENTION_LEVEL))
            if level:
                grow = nn.Upsample(scale_factor=2), nn.Conv2d(channels, channels, 3, padding=1)
                self.up.append(nn.Sequential(*grow))
        self.tail = _convolution(channels, 1)

    def start_orthogonal(self) -> None:
        """Give it the authors' starting weights: orthogonal, with no bias."""
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d | nn.Linear):
                nn.init.orthogonal_(layer.weight)
                if layer.bias is not None:
                    nn.init.zeros_(layer.bias)

    def forward(self, images: Tensor, level: Tensor) -> Tensor:
        rows, columns = images.shape[2:]
        h = pad_to_multiple(images, 2 ** (len(_MULTIPLIERS) - 1))
        skips = []
        level = self.embed(self.encode(level))
        for layer in self.down:
            h = layer(h, level) if isinstance(layer, _Residual) else layer(h)
            skips.append(h)
        for layer in self.middle:
            h = layer(h, level)
        for layer in self.up:
            residual = isinstance(layer, _Residual)
            h = layer(torch.cat([h, skips.pop()], 1), level) if residual else layer(h)
        return self.tail(h)[:, :, :rows, :columns]

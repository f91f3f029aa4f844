"""`twin`'s pairs and network: two measurements made from one scan and its own noise."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pydra_difusion.method.components import Components
from pydra_difusion.method.crops import Crops
from pydra_difusion.method.device import Compute
from pydra_difusion.method.noise import REACH, Noise
from pydra_difusion.method.schedule import ALPHA_BAR, lambdas
from pydra_difusion.method.stack import Stack
from pydra_difusion.method.training import Pair
from pydra_difusion.method.unet import SmallUNet

#: x' = y + A n and x = y − n / A.
A = 0.6
_FIELD = 256  # side of the noise field from which crops are cut


def split(y: Tensor, n: Tensor) -> tuple[Tensor, Tensor]:
    """x and x', whose noises are uncorrelated if `n` is drawn like the noise of `y`."""
    return y - n / A, y + A * n


def coloured_noise(
    autocorrelation: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator
) -> Tensor:
    """Noise of variance 1, correlated along its last two axes as the scan's is."""
    size = [max(n, 2 * REACH + 1) for n in shape[-2:]]
    kernel = np.pad(autocorrelation, [(0, n - len(autocorrelation)) for n in size])
    power = np.fft.fft2(np.roll(kernel, -REACH, (0, 1))).real.clip(0)
    gain = torch.from_numpy(np.sqrt(power / power.mean())[:, : size[1] // 2 + 1]).float()
    white = torch.from_numpy(rng.standard_normal((*shape[:-2], *size), np.float32))
    return torch.fft.irfft2(torch.fft.rfft2(white) * gain, size)[..., : shape[-2], : shape[-1]]


def neighbours(index: int, slices: int) -> tuple[int, int]:
    """The slices below and above. At an end, the only neighbour serves twice."""
    below, above = index - 1, index + 1
    return below if below >= 0 else above % slices, above if above < slices else max(below, 0)


class TwinNetwork(nn.Module):
    """out = input × gate + offset, which starts as each component's Wiener filter."""

    scale: Tensor
    wiener: Tensor

    def __init__(self, components: Components, settings: Any, compute: Compute) -> None:
        super().__init__()
        self.compute = compute
        variance = torch.tensor(components.variance[: components.channels]).reshape(1, -1, 1, 1)
        around = variance[:, : components.context]
        seen = torch.cat([variance, around, around], 1).clamp(min=1)
        # The fourth root evens the channels out without hiding how far each stands above the noise.
        self.register_buffer("scale", torch.minimum(seen**-0.25, 8 * seen**-0.5), persistent=False)
        self.register_buffer("wiener", (variance - 1).clamp(min=0.02).log(), persistent=False)
        self.body = SmallUNet(
            seen.shape[1], 2 * components.channels, settings.width, settings.depth
        )

    def forward(self, x_t: Tensor, level: Tensor, context: Tensor) -> Tensor:
        x = x_t / level
        with self.compute.autocast():
            gate, offset = (
                self.body(torch.cat([x, context], 1) * self.scale, level).float().chunk(2, 1)
            )
        return x * torch.sigmoid(gate + self.wiener) + offset


class TwinPairs:
    """Batches of crops in the channels of `components`, each with new noise."""

    def __init__(
        self, scans: Iterable[tuple[Stack, Noise]], components: Components, settings: Any
    ) -> None:
        self.settings, self.components = settings, components
        basis = torch.tensor(components.basis[:, : components.channels])
        self.channels, self.valid, self.fields, tissues = [], [], [], []
        rng = np.random.default_rng(settings.seed)
        for stack, noise in scans:
            channels = torch.empty(*stack.shape, components.channels)
            for index in range(len(channels)):
                values = stack.read(index) / noise.spread[index] - components.mean[:, None, None]
                channels[index] = torch.from_numpy(values).permute(1, 2, 0) @ basis
            side = max(_FIELD, 2 * min(settings.crop, max(stack.shape[1:])))
            shape = (components.channels + 2 * components.context, side, side)
            self.fields.append(
                coloured_noise(noise.autocorrelation, shape, rng).permute(1, 2, 0).contiguous()
            )
            self.channels.append(channels)
            self.valid.append(torch.from_numpy(np.ascontiguousarray(stack.valid))[..., None])
            tissues.append(stack.tissue)
        self.crops = Crops(tissues, settings.crop)

    def draw(self, rng: np.random.Generator) -> Pair:
        """A fresh batch."""
        crops, noises = zip(*(self._crop(rng) for _ in range(self.settings.batch)), strict=True)
        batch, n = (torch.stack(part).permute(0, 3, 1, 2) for part in (crops, noises))
        y, valid, own = batch[:, :-1], batch[:, -1:], self.components.channels
        n = n * valid
        return Pair(*split(y[:, :own], n[:, :own]), y[:, own:] + A * n[:, own:], valid)

    def carried(self, t: np.ndarray) -> np.ndarray:
        """The regression of x's noise on xₜ's, which Fusion makes other than zero.

        Handing it to the loss leaves the network to learn the clean image at every t.
        """
        lambda_1, lambda_2 = lambdas(t) if self.settings.fusion else (0, 1)
        of_n = lambda_2 * A - lambda_1 / A
        xi_variance = (A + 1 / A) ** 2 if self.settings.xi == "di" else 1
        return (1 - of_n / A) / (1 + of_n**2 + (1 / ALPHA_BAR[t] - 1) * xi_variance)

    def _crop(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        scan, index, window = self.crops.draw(rng)
        channels, field = self.channels[scan], self.fields[scan]
        # Diffusion is the same along opposite directions, so a head mirrored on all three axes
        # fits the same gradients. A mirror on one would turn fibres against their own shapes.
        mirrored = rng.random() < 0.5
        sides = neighbours(index, len(channels))[:: -1 if mirrored else 1]
        around = [channels[side][window][..., : self.components.context] for side in sides]
        crop = torch.cat([channels[index][window], *around, self.valid[scan][index][window]], 2)
        rows, columns = self.crops.size
        top, left = rng.integers(len(field) - max(rows, columns), size=2)
        n = field[top : top + rows, left : left + columns].roll(
            int(rng.integers(field.shape[2])), 2
        )
        if len(channels) == 1:  # the slice is its own neighbour, so it must not be seen afresh
            crop[..., self.components.channels : -1] = 0
        return crop.flip(0, 1) if mirrored else crop, n * float(rng.choice((-1, 1)))

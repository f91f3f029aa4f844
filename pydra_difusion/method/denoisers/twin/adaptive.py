"""The U-Net of the starting weights. It is conditioned on its scan, so that one body fits any.

Principal components differ from scan to scan, but how alike two voxels are does not depend on
them. So the network is shown each voxel's distance from its ten neighbours, and answers with a
kernel that all leading components share: a learnt kind of non-local means.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pydra_difusion.method.denoisers.twin.network import input_scale
from pydra_difusion.method.networks.unet import SmallUNet
from pydra_difusion.method.prepare.components import CONTEXT
from pydra_difusion.method.training.device import Compute

_IN_PLANE = [(row, column) for row in range(3) for column in range(3) if (row, column) != (1, 1)]
_NEIGHBOURS = len(_IN_PLANE) + 2
_ABSENT = 0.3  # the variance that stands for a component that the scan lacks


class Conditioning(NamedTuple):
    """What the network is given of a scan as a whole, each as (batch, value)."""

    variance: Tensor  # of each channel
    noise_correlation: Tensor  # the noise's correlation with the next row, column and slice
    excess: Tensor  # the noise's variance less 1, which only the making of the weights varies

    def summary(self) -> Tensor:
        """All of it in a fixed number of values, each of about size 1."""
        spectrum = self.variance[:, :CONTEXT].clamp(min=_ABSENT)
        spectrum = F.pad(spectrum, (0, CONTEXT - spectrum.shape[1]), value=_ABSENT)
        return torch.cat([spectrum.log() / 2, 3 * self.noise_correlation, 3 * self.excess], 1)


def layout(channels: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The sizes of the groups of inputs, and of outputs, of the body of such a network.

    In go the channels, those of the slices below and above, and the distances to the neighbours.
    Out come the gates, the offsets, the pulls and the kernel.
    """
    leading = min(channels, CONTEXT)
    return (channels, leading, leading, _NEIGHBOURS), (channels, channels, leading, _NEIGHBOURS)


class AdaptiveNetwork(nn.Module):
    """out = (input + pull × Σ kernel × (neighbour − input)) × gate + offset."""

    variance: Tensor
    noise_correlation: Tensor

    def __init__(self, scan: Conditioning, width: int, depth: int, compute: Compute) -> None:
        super().__init__()
        self.compute = compute
        self.register_buffer("variance", scan.variance, persistent=False)
        self.register_buffer("noise_correlation", scan.noise_correlation, persistent=False)
        self.inputs, self.outputs = layout(scan.variance.shape[1])
        self.body = SmallUNet(sum(self.inputs), sum(self.outputs), width, depth)
        features = scan.summary().shape[1]
        self.conditioning = nn.Sequential(nn.Linear(features, 32), nn.SiLU(), nn.Linear(32, width))

    def forward(self, x_t: Tensor, level: Tensor, context: Tensor) -> Tensor:
        scan = Conditioning(
            self.variance, self.noise_correlation, self.noise_correlation.new_zeros(1, 1)
        )
        return self.denoise(x_t / level, level, context, scan)

    def denoise(self, x: Tensor, level: Tensor, context: Tensor, scan: Conditioning) -> Tensor:
        """The estimate of the channels `x`, given the leading ones of the slices either side."""
        x, context = x.contiguous(), context.contiguous()
        variance = scan.variance[..., None, None]
        noise = 1 + scan.excess[..., None, None]
        leading = self.inputs[1]
        odds = (variance - 1).clamp(min=0.02) / noise
        scale = input_scale(variance)
        trust = (odds / (odds + 1) * scale * (variance > 0))[:, :leading]
        own = x[:, :leading]
        neighbours = _neighbours(own, context)
        distances = _distances(own, neighbours, F.normalize(trust, p=1) / (2 * noise))
        seen = torch.cat([x * scale, context * scale[:, :leading].tile(2, 1, 1), distances], 1)
        with self.compute.autocast():
            found = self.body(seen, level, self.conditioning(scan.summary()))
        gate, offset, pull, kernel = found.contiguous().float().split(self.outputs, 1)

        kernel = (kernel + 1) / _NEIGHBOURS
        towards = own * -kernel.sum(1, keepdim=True)
        for neighbour, weight in zip(neighbours, kernel.split(1, 1), strict=True):
            towards.addcmul_(neighbour, weight)
        own = torch.addcmul(own, towards, (pull - odds[:, :leading].log() / 2).sigmoid_())
        x = torch.cat([own, x[:, leading:]], 1)
        return torch.addcmul(offset, x, (gate + odds.log()).sigmoid_())


def _neighbours(x: Tensor, context: Tensor) -> list[Tensor]:
    """The images of each voxel's eight neighbours in its slice, and of the two beside that."""
    rows, columns = x.shape[2:]
    padded = F.pad(x, (1, 1, 1, 1), "replicate")
    around = [padded[..., row : row + rows, column : column + columns] for row, column in _IN_PLANE]
    return [*around, *context.chunk(2, 1)]


def _distances(x: Tensor, neighbours: list[Tensor], weights: Tensor) -> Tensor:
    """The logarithm of each neighbour's squared distance from `x`, with channel `weights`."""
    weights = weights.flatten(2).mT
    squares = [weights @ (each - x).square_().flatten(2) for each in neighbours]
    return torch.cat(squares, 1).add_(0.25).log_().unflatten(2, x.shape[2:])

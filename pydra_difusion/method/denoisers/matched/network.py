"""The network of `matched`."""

import torch
from torch import Tensor, nn

from pydra_difusion.method.denoisers.matched.partners import CONTEXT
from pydra_difusion.method.networks.unet import SmallUNet
from pydra_difusion.method.training.device import Compute
from pydra_difusion.settings import ResolvedSettings


class MatchedNetwork(nn.Module):
    """The small U-Net on one volume. It scales the volume's contrast, and adds an offset."""

    def __init__(self, settings: ResolvedSettings, compute: Compute) -> None:
        super().__init__()
        self.compute = compute
        self.body = SmallUNet(1 + CONTEXT, 2, settings.width, settings.depth)

    def forward(self, x_t: Tensor, level: Tensor, context: Tensor) -> Tensor:
        x = x_t / level
        (mean, order_2, anisotropy) = context.chunk(CONTEXT, 1)
        contrast = x - mean
        # Each channel is compressed to a few units, whatever the scan's SNR.
        seen = [_soften(contrast), 4 * torch.asinh(mean / 8) - 3, _soften(order_2)]
        with self.compute.autocast():
            out = self.body(torch.cat([*seen, 2 * anisotropy.log1p() - 1], 1), level)
        gain, offset = out.float().chunk(2, 1)
        return x + (gain * _soften(contrast) + offset) / 2


def _soften(values: Tensor) -> Tensor:
    return 6 * torch.asinh(values / 6)

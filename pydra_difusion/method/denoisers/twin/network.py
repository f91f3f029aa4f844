"""The network of `twin` that is conditioned only on the variance of each channel."""

import torch
from torch import Tensor, nn

from pydra_difusion.method.networks.flat import FlatNet
from pydra_difusion.method.networks.unet import SmallUNet
from pydra_difusion.method.prepare.components import Components
from pydra_difusion.method.training.device import Compute

_BODIES = {"unet": SmallUNet, "flat": FlatNet}


def input_scale(variance: Tensor) -> Tensor:
    """The fourth root evens channels out without hiding how far each stands above the noise."""
    variance = variance.clamp(min=1)
    return torch.minimum(variance**-0.25, 8 * variance**-0.5)


class TwinNetwork(nn.Module):
    """out = input × gate + offset, which starts as each component's Wiener filter."""

    variance: Tensor

    def __init__(
        self, kind: str, components: Components, width: int, depth: int, compute: Compute
    ) -> None:
        super().__init__()
        self.compute = compute
        channels = components.channels
        leading = components.context
        self.inputs = (channels, leading, leading)
        self.outputs = (channels, channels)
        variance = torch.tensor(components.variance[None, :channels])
        self.register_buffer("variance", variance, persistent=False)
        self.body = _BODIES[kind](sum(self.inputs), sum(self.outputs), width, depth)

    def forward(self, x_t: Tensor, level: Tensor, context: Tensor) -> Tensor:
        return self.denoise(x_t / level, level, context, self.variance)

    def denoise(self, x: Tensor, level: Tensor, context: Tensor, variance: Tensor) -> Tensor:
        """The estimate of the channels `x`, whose `variance` is (batch, channel)."""
        x, context = (images.permute(0, 2, 3, 1).contiguous() for images in (x, context))
        variance = variance[:, None, None]
        scale = input_scale(torch.cat([variance[..., :count] for count in self.inputs], -1))
        seen = torch.cat([x, context], -1) * scale
        with self.compute.autocast():
            found = self.body(seen.permute(0, 3, 1, 2), level)
        gate, offset = found.permute(0, 2, 3, 1).float().split(self.outputs, -1)
        wiener = (variance - 1).clamp(min=0.02).log()
        return torch.addcmul(offset, x, torch.sigmoid(gate + wiener)).permute(0, 3, 1, 2)

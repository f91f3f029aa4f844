"""The network that `twin` trains from nothing."""

import torch
from torch import Tensor, nn

from pydra_difusion.method.networks.flat import FlatNet
from pydra_difusion.method.networks.unet import SmallUNet
from pydra_difusion.method.prepare.components import Components
from pydra_difusion.method.training.device import Compute

_BODIES = {"unet": SmallUNet, "flat": FlatNet}


class TwinNetwork(nn.Module):
    """out = input × gate + offset, which starts as each component's Wiener filter."""

    scale: Tensor
    wiener: Tensor

    def __init__(
        self, kind: str, components: Components, width: int, depth: int, compute: Compute
    ) -> None:
        super().__init__()
        self.compute = compute
        channels, leading = components.channels, components.context
        self.inputs, self.outputs = (channels, leading, leading), (channels, channels)
        variance = torch.tensor(components.variance[:channels])
        seen = torch.cat([variance[:count] for count in self.inputs]).clamp(min=1)
        # The fourth root evens the channels out without hiding how far each stands above the noise.
        self.register_buffer("scale", torch.minimum(seen**-0.25, 8 * seen**-0.5), persistent=False)
        self.register_buffer("wiener", (variance - 1).clamp(min=0.02).log(), persistent=False)
        body = _BODIES[kind]
        self.body = body(sum(self.inputs), sum(self.outputs), width, depth)

    def forward(self, x_t: Tensor, level: Tensor, context: Tensor) -> Tensor:
        x, context = (images.permute(0, 2, 3, 1).contiguous() for images in (x_t / level, context))
        seen = torch.cat([x, context], -1) * self.scale
        with self.compute.autocast():
            found = self.body(seen.permute(0, 3, 1, 2), level)
        gate, offset = found.permute(0, 2, 3, 1).float().split(self.outputs, -1)
        return torch.addcmul(offset, x, torch.sigmoid(gate + self.wiener)).permute(0, 3, 1, 2)

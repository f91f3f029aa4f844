"""The network that `twin` trains from nothing."""

import torch
from torch import Tensor, nn

from pydra_difusion.method.networks.unet import SmallUNet
from pydra_difusion.method.prepare.components import Components
from pydra_difusion.method.training.device import Compute
from pydra_difusion.settings import ResolvedSettings


class TwinNetwork(nn.Module):
    """out = input × gate + offset, which starts as each component's Wiener filter."""

    scale: Tensor
    wiener: Tensor

    def __init__(
        self, components: Components, settings: ResolvedSettings, compute: Compute
    ) -> None:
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

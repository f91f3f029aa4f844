"""The network F of the paper."""

from typing import Self

import torch
from torch import Tensor, nn

from pydra_difusion.method.model import Model
from pydra_difusion.method.networks.sr3 import SR3UNet
from pydra_difusion.method.networks.unet import SmallUNet, embed_level, sinusoids
from pydra_difusion.method.training.device import Compute
from pydra_difusion.settings import ResolvedSettings

#: Among the weights of a published network that embeds √ᾱ itself and computes in float32.
_MARK = "as_the_authors"


class PaperNetwork(nn.Module):
    """The published U-Net, or the small one as a correction to its input.

    A `former` published network, as older models hold, embeds the level as the small one does.
    """

    def __init__(self, settings: ResolvedSettings, compute: Compute, former: bool = False) -> None:
        super().__init__()
        self.compute = compute
        self.published = settings.recipe.network == "sr3"
        self.body: nn.Module
        if not self.published:
            self.body = SmallUNet(1, 1, settings.width, settings.depth)
            return
        self.body = SR3UNet(settings.width, settings.depth, embed_level if former else sinusoids)
        if not former:
            self.compute = Compute(compute.device, mixed=False)
            self.register_buffer(_MARK, torch.ones(1))

    @classmethod
    def untrained(cls, settings: ResolvedSettings, compute: Compute) -> Self:
        """A network with the weights from which training starts."""
        network = cls(settings, compute)
        if isinstance(network.body, SR3UNet):
            network.body.start_orthogonal()
        return network

    @classmethod
    def for_model(cls, model: Model, settings: ResolvedSettings, compute: Compute) -> Self:
        """A network that the weights of `model` fit."""
        return cls(settings, compute, former=_MARK not in model.weights)

    def forward(self, x_t: Tensor, level: Tensor, context: None = None) -> Tensor:
        with self.compute.autocast():
            out = self.body(x_t if self.published else 4 * (x_t / level + 1), level).float()
        return out if self.published else x_t / level + out / 4

"""The network F of the paper."""

from torch import Tensor, nn

from pydra_difusion.method.networks.sr3 import SR3UNet
from pydra_difusion.method.networks.unet import SmallUNet
from pydra_difusion.method.training.device import Compute
from pydra_difusion.settings import ResolvedSettings


class PaperNetwork(nn.Module):
    """The published U-Net, or the small one as a correction to its input."""

    def __init__(self, settings: ResolvedSettings, compute: Compute) -> None:
        super().__init__()
        self.compute, self.published = compute, settings.recipe.network == "sr3"
        size = settings.width, settings.depth
        self.body = SR3UNet(*size) if self.published else SmallUNet(1, 1, *size)

    def forward(self, x_t: Tensor, level: Tensor, context: None = None) -> Tensor:
        with self.compute.autocast():
            out = self.body(x_t if self.published else 4 * (x_t / level + 1), level).float()
        return out if self.published else x_t / level + out / 4

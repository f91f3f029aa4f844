"""The network of a baseline: the published one, or the small U-Net in units of the noise."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pydra_difusion.method.diffusion.sampling import FLIPS
from pydra_difusion.method.networks.dncnn import DnCNN
from pydra_difusion.method.networks.sr3 import SR3UNet
from pydra_difusion.method.networks.unet import SmallUNet
from pydra_difusion.method.training.device import Compute
from pydra_difusion.settings import ResolvedSettings


class BaselineNetwork(nn.Module):
    """An image from one or more noisy ones, as a correction to their mean."""

    def __init__(self, settings: ResolvedSettings, compute: Compute, inputs: int = 1) -> None:
        super().__init__()
        kind = settings.recipe.network
        size = (settings.width, settings.depth)
        self.compute = compute
        self.small = kind == "small"
        self.flips = settings.flips
        self.passes = settings.recipe.passes
        self.body: nn.Module
        if self.small:
            self.body = SmallUNet(inputs + 1, 2, *size)
        elif kind == "dncnn":
            self.body = DnCNN(settings.width)
        else:
            self.body = SR3UNet(*size, inputs=inputs)

    def forward(self, images: Tensor, sigma: Tensor, level: Tensor | None = None) -> Tensor:
        level = images.new_ones(len(images)) if level is None else level
        mean = images.mean(1, keepdim=True)
        if not self.small:
            return mean + self.body(images, level)
        # Detail and brightness go in apart, each compressed to a few units whatever the SNR.
        smooth = F.avg_pool2d(F.pad(mean, (1, 1, 1, 1), "replicate"), 3, 1)
        detail = 6 * torch.asinh((images - smooth) / sigma / 6)
        brightness = 3 * torch.asinh((smooth + 1) / sigma / 4) - 3
        with self.compute.autocast():
            gain, offset = self.body(torch.cat([detail, brightness], 1), level).float().chunk(2, 1)
        return mean + sigma * (gain * detail.mean(1, keepdim=True) + offset) / 2

    def averaged(self, images: Tensor, sigma: Tensor, level: Tensor | None = None) -> Tensor:
        """The output, averaged over as many mirror images as the settings ask for."""
        outs = [self(images.flip(a), sigma.flip(a), level).flip(a) for a in FLIPS[: self.flips]]
        return torch.stack(outs).mean(0)

    def mean_square(self, error: Tensor, sigma: Tensor) -> Tensor:
        """A loss. The small network's is in units of the noise, so that all volumes count alike."""
        return (error / sigma if self.small else error).square().mean()

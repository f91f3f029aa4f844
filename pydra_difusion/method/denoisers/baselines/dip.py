"""Deep Image Prior (Ulyanov et al. 2018): fit a network to each image, and stop early."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pydra_difusion.method.denoisers.images import Batch
from pydra_difusion.method.denoisers.imagewise import ImagewiseDenoiser, Prediction, Predictor
from pydra_difusion.method.diffusion.fusion import white_noise
from pydra_difusion.method.model import Model
from pydra_difusion.method.networks.sr3 import SR3UNet
from pydra_difusion.method.networks.unet import SmallUNet
from pydra_difusion.method.networks.weights import new_network
from pydra_difusion.method.training.device import Compute
from pydra_difusion.method.training.optimiser import Optimiser
from pydra_difusion.settings import ResolvedSettings

_CHANNELS = 16  # of the fixed input
_INPUT_SCALES = (4, 8)  # in pixels: the small network is too shallow to smooth a white input
_JITTER = 0.1
#: Of the image's spread. From the very mean, the gradient of the output's bias is only rounding
#: error, of which Adam makes a full step. Each device would then take another path.
_START_ABOVE_MEAN = 0.05
_AVERAGING_SHARE, _MAX_AVERAGING_STEPS = 0.1, 100  # the span of the running mean


class DeepImagePrior(ImagewiseDenoiser):
    """All its work is in sampling, so its model holds its settings and no weights."""

    def predictor(self, model: Model, settings: ResolvedSettings, compute: Compute) -> Predictor:
        def predict(batch: Batch) -> Prediction:
            images = zip(batch.y.split(1), batch.sigma.split(1), batch.rngs, strict=True)
            return Prediction(torch.cat([_fit_image(settings, *image) for image in images]))

        return predict


@torch.enable_grad()
def _fit_image(
    settings: ResolvedSettings, y: Tensor, sigma: Tensor, rng: np.random.Generator
) -> Tensor:
    """The running mean of the outputs, once it lies within csnr × σ of `y`, or at the last step."""
    small = settings.recipe.network == "small"
    size = (settings.width, settings.depth)
    build = (
        partial(SmallUNet, _CHANNELS, 1, *size)
        if small
        else partial(SR3UNet, *size, inputs=_CHANNELS)
    )
    network: nn.Module = new_network(build, int(rng.integers(2**31)), y.device)
    optimiser = Optimiser(
        network, settings.learning_rate, settings.steps, settings.recipe.optimiser, False
    )
    code = _fixed_input(y, _INPUT_SCALES if small else (1,), rng)
    mean = y.mean()
    spread = y.std()
    start = mean + _START_ABOVE_MEAN * spread
    level = y.new_ones(1)
    running = mean.expand_as(y)
    memory = float(np.clip(_AVERAGING_SHARE * settings.steps, 1, _MAX_AVERAGING_STEPS))
    for step in range(settings.steps):
        out = start + spread * network(code + _JITTER * white_noise(code, [rng]), level)
        ((out - y) / spread.clamp(min=1e-8)).square().mean().backward()
        optimiser.step(step)
        running = running.lerp(out.detach(), 1 / memory)
        if settings.adaptive_stop and ((running - y) / sigma).square().mean() <= settings.csnr**2:
            break
    return running


def _fixed_input(y: Tensor, grains: Sequence[int], rng: np.random.Generator) -> Tensor:
    """Random channels of the size of `y`, an equal number for each size of grain."""
    parts = []
    for grain in grains:
        shape = 1, _CHANNELS // len(grains), *(-(-side // grain) for side in y.shape[2:])
        coarse = torch.from_numpy(rng.standard_normal(shape, np.float32))
        parts.append(F.interpolate(coarse, y.shape[2:], mode="bicubic"))
    return torch.cat(parts, 1).to(y.device)

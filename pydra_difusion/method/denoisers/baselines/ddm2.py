"""DDM2 (Xiang et al. 2023): a regression on other volumes, state matching, and diffusion.

It departs from the authors' code, github.com/StanfordMIMI/DDM2, in these ways at every preset:

- The network corrects xₜ / √ᾱ. Theirs maps xₜ to the image.
- Each image has a whole step and a shuffle of its own. They draw the noise level between two steps,
  one pair for a batch, and a batch shares one shuffle.
- t* is the best match from 1 to 1000. Theirs is the first local best match, and may be 0.
- Stage 1's network has an input for the noise level, which is held at 1, and ``published`` holds
  its learning rate. Theirs has no such input, and its rate falls by 2.4% along a cosine.

The presets ``fast`` and ``default`` depart in two more:

- The training noise is x − ȳ, centred and scaled to unit variance. Theirs is x − √ᾱ ȳ over
  √(1 − ᾱ) at t*, and its mean goes into ȳ.
- Sampling starts from √ᾱ x. Theirs starts from x, and at each step clamps its prediction and
  averages four mirror images.
"""

from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np
import torch
from torch import Tensor, nn

from pydra_difusion.method.denoiser import Fit, Loader
from pydra_difusion.method.denoisers.baselines.network import BaselineNetwork
from pydra_difusion.method.denoisers.images import Batch, TrainingCrops
from pydra_difusion.method.denoisers.imagewise import ImagewiseDenoiser, Prediction, Predictor
from pydra_difusion.method.diffusion.fusion import (
    ALPHA_BAR,
    T,
    di_noise,
    per_image,
    shuffle,
    white_noise,
)
from pydra_difusion.method.model import Model
from pydra_difusion.method.networks.weights import new_network, trained_network, weights_of
from pydra_difusion.method.training.checkpoint import Checkpoints
from pydra_difusion.method.training.device import Compute, computing
from pydra_difusion.method.training.loop import train
from pydra_difusion.settings import ResolvedSettings, Runtime, Settings

#: The share of the steps that stage 1 gets, with the small network and as published.
_FIRST_STAGE, _PUBLISHED_FIRST_STAGE = 1 / 3, 1 / 11


class Stages(nn.Module):
    """The networks of stage 1 and of stage 3."""

    def __init__(self, settings: ResolvedSettings, compute: Compute) -> None:
        super().__init__()
        self.regression = BaselineNetwork(settings, compute, inputs=2)
        self.diffusion = BaselineNetwork(settings, compute)


class Ddm2(ImagewiseDenoiser):
    """Like `paper`, it takes consecutive weighted volumes for one image. b0s pass through."""

    pairs_volumes = True

    def fit(
        self,
        scans: Sequence[Loader],
        settings: Settings,
        runtime: Runtime,
        checkpoints: Checkpoints | None,
    ) -> Fit:
        chosen = settings.resolved()
        losses = []
        with computing(runtime) as compute:
            crops = self.training_crops(scans, chosen, compute)
            stages = new_network(partial(Stages, chosen, compute), chosen.seed, compute.device)
            share = _FIRST_STAGE if stages.regression.small else _PUBLISHED_FIRST_STAGE
            first = round(share * chosen.steps)
            for name, loss, steps in (
                ("regression", _regression_loss, round(chosen.stage_1 * first)),
                ("diffusion", _diffusion_loss, chosen.steps - first),
            ):
                kept = checkpoints and attrs.evolve(checkpoints, folder=checkpoints.folder / name)
                network = stages.get_submodule(name)
                stage = attrs.evolve(chosen, steps=steps or 1)
                losses.append(train(network, partial(loss, stages, crops), stage, compute, kept))
        return Fit(chosen, weights_of(stages), np.concatenate(losses))

    def predictor(self, model: Model, settings: ResolvedSettings, compute: Compute) -> Predictor:
        stages = trained_network(partial(Stages, settings, compute), model, compute.device)
        return partial(_sample, stages, settings.recipe.passes)


def matched_state(x: Tensor, y_bar: Tensor) -> np.ndarray:
    """Stage 2: each image's step t* whose √(1 − ᾱ) is nearest to the spread of x − √ᾱ ȳ."""
    x, y_bar = ((a - a.mean((2, 3), keepdim=True)).flatten(1).cpu().double() for a in (x, y_bar))
    xx, xy, yy = ((a * b).mean(1, True).numpy() for a, b in ((x, x), (x, y_bar), (y_bar, y_bar)))
    alpha_bar = ALPHA_BAR[1:]
    spread = np.sqrt((xx - 2 * np.sqrt(alpha_bar) * xy + alpha_bar * yy).clip(0))
    return 1 + abs(spread - np.sqrt(1 - alpha_bar)).argmin(1)


def calibrated(x: Tensor, y_bar: Tensor) -> tuple[Tensor, Tensor]:
    """ȳ and ε such that x = √ᾱ ȳ + √(1 − ᾱ) ε at t*, with ε's mean moved into ȳ."""
    level, ratio = _level_and_ratio(matched_state(x, y_bar), x)
    residual = x / level - y_bar
    mean = residual.mean((2, 3), keepdim=True)
    return y_bar + mean, (residual - mean) / ratio


def _regression_loss(
    stages: Stages, crops: TrainingCrops, rng: np.random.Generator, _: float
) -> Tensor:
    batch = crops.draw(rng)
    error = stages.regression(batch.around, batch.sigma) - batch.y
    return stages.regression.mean_square(error, batch.sigma)


def _diffusion_loss(
    stages: Stages, crops: TrainingCrops, rng: np.random.Generator, _: float
) -> Tensor:
    batch = crops.draw(rng)
    with torch.no_grad():
        y_bar = stages.regression(batch.around, batch.sigma)
    if stages.diffusion.small:
        noise = di_noise(batch.y, y_bar, rng)
        noise = noise / noise.std((2, 3), keepdim=True).clamp(min=1e-8)
    else:
        y_bar, noise = calibrated(batch.y, y_bar)
        noise = shuffle(noise, rng)
    level, ratio = _level_and_ratio(rng.integers(1, T + 1, len(y_bar)), y_bar)
    sigma = torch.hypot(batch.sigma, ratio)
    error = stages.diffusion(y_bar + ratio * noise, sigma, level) - batch.y
    return stages.diffusion.mean_square(error, sigma)


def _sample(stages: Stages, passes: int, batch: Batch) -> Prediction:
    """Stage 3: ancestral sampling from x at t*, in at most `passes` even strides.

    As published, x is xₜ itself and each prediction is clamped. The small network starts from
    √ᾱ x, which is as bright as what it was trained on.
    """
    t = matched_state(batch.y, stages.regression(batch.around, batch.sigma))
    stride = -(-t // passes)
    x_t = batch.y.clone()
    result = batch.y.clone()
    if published := not stages.diffusion.small:
        x_t /= _level_and_ratio(t, x_t)[0]
    while len(live := np.flatnonzero(t > 0).tolist()):
        level, ratio = _level_and_ratio(t[live], x_t)
        sigma = torch.hypot(batch.sigma[live], ratio)
        out = stages.diffusion.averaged(x_t[live], sigma, level)
        result[live] = out = out.clamp(-1, 1) if published else out
        t = (t - stride).clip(0)
        _, next_ratio = _level_and_ratio(t[live], x_t)
        kept = (next_ratio / ratio) ** 2
        z = white_noise(out, [batch.rngs[row] for row in live])
        x_t[live] = torch.lerp(out, x_t[live], kept) + next_ratio * (1 - kept).sqrt() * z
    return Prediction(result)


def _level_and_ratio(t: np.ndarray, like: Tensor) -> tuple[Tensor, Tensor]:
    """√ᾱ, and the noise of xₜ / √ᾱ. Images are held as that quotient, which keeps their range."""
    return per_image(ALPHA_BAR[t] ** 0.5, like), per_image((1 / ALPHA_BAR[t] - 1) ** 0.5, like)

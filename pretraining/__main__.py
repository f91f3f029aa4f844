"""Train the starting weights on simulations, with their clean images as targets."""

import argparse
from collections import deque
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pretraining.anatomy import SHAPE
from pretraining.scans import ANY, CHANNELS, RICH, Ranges, Simulated, simulate
from pydra_difusion.method.denoisers.twin import START_WIDTH
from pydra_difusion.method.denoisers.twin.adaptive import AdaptiveNetwork, Conditioning
from pydra_difusion.method.denoisers.twin.network import TwinNetwork
from pydra_difusion.method.denoisers.twin.pairs import A
from pydra_difusion.method.denoisers.twin.start import SHIPPED, Member, save_start
from pydra_difusion.method.diffusion.fusion import ALPHA_BAR
from pydra_difusion.method.networks.weights import new_network, weights_of
from pydra_difusion.method.prepare.components import CONTEXT, Components
from pydra_difusion.method.training.device import Compute, computing
from pydra_difusion.method.training.optimiser import Optimiser
from pydra_difusion.settings import Runtime
from pydra_difusion.support.archive import Arrays


class Recipe(NamedTuple):
    """How one network is trained."""

    steps: int
    batch: int
    crop: int
    rate: float
    steps_a_scan: int  # after so many, the oldest scan of the pool gives way to a new one
    ranges: Ranges


RECIPES = {
    "unet": Recipe(36_000, 10, 28, 0.006, 14, ANY),
    "flat": Recipe(48_000, 12, 16, 0.005, 24, RICH),
}
_POOL = 400  # scans


def crop(
    scan: Simulated, side: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor, Conditioning]:
    """The noisy channels with their context, the clean ones, and the scan's conditioning."""
    index = rng.integers(1, SHAPE[0] - 1)
    top, left = rng.integers(SHAPE[1] - side + 1, size=2)
    place = np.s_[index - 1 : index + 2, top : top + side, left : left + side]
    mirrored = [axis for axis in range(3) if rng.random() < 0.5]
    noisy, clean = scan.noisy[place].flip(mirrored), scan.clean[place].flip(mirrored)
    # Half of the crops are as noisy as the pairs on which a scan will go on to train it.
    excess = float(rng.random() < 0.5) * A**2
    noisy = torch.lerp(clean, noisy, (1 + excess) ** 0.5)
    below, above = noisy[::2, ..., :CONTEXT] * (rng.random() > 0.02)  # a lone slice has neither
    seen = torch.cat(
        [noisy[1], below, below if rng.random() < 0.06 else above], 2
    )  # an end has one
    return (
        seen,
        clean[1],
        Conditioning(scan.variance, scan.noise_correlation, torch.tensor([excess])),
    )


def batch_loss(
    network: Member, recipe: Recipe, pool: deque[Simulated], rng: np.random.Generator
) -> Tensor:
    """The logarithm of each crop's error, so that a decibel counts the same on every scan."""
    chosen = rng.integers(len(pool), size=recipe.batch)
    seen, clean, of_crops = zip(*(crop(pool[n], recipe.crop, rng) for n in chosen), strict=True)
    x, context = torch.stack(seen).permute(0, 3, 1, 2).tensor_split([CHANNELS], 1)
    conditioning = Conditioning(*(torch.stack(part) for part in zip(*of_crops, strict=True)))
    level = torch.full((recipe.batch, 1, 1, 1), ALPHA_BAR[300] ** 0.5)
    if isinstance(network, AdaptiveNetwork):
        out = network.denoise(x, level, context, conditioning)
    else:
        out = network.denoise(x, level, context, conditioning.variance)
    error = (out - torch.stack(clean).permute(0, 3, 1, 2)).square().mean((2, 3))
    real = conditioning.variance > 0
    return ((error * real).sum(1) / real.sum(1) + 0.03).log().mean()


def blank_network(kind: str, compute: Compute) -> Member:
    """A network for no scan in particular. Each crop brings its scan's conditioning."""
    if kind == "unet":
        scan = Conditioning(torch.ones(1, CHANNELS), torch.zeros(1, 3), torch.zeros(1, 1))
        return AdaptiveNetwork(scan, START_WIDTH, 1, compute)
    components = Components.of_moments(np.eye(1 + CHANNELS))
    return TwinNetwork(kind, components, START_WIDTH, 1, compute)


def pretrain(kind: str, recipe: Recipe) -> Arrays:
    """The weights of one `kind` of network, from a fixed seed and on one thread."""
    rng = np.random.default_rng(0)
    pool = deque((simulate(rng, recipe.ranges) for _ in range(_POOL // 4)), _POOL)
    with computing(Runtime(device="cpu", threads=1)) as compute:
        network = new_network(partial(blank_network, kind, compute), 0, compute.device)
        network.body.level.requires_grad_(False)  # the diffusion step is the scan's to teach
        optimiser, losses = Optimiser(network, recipe.rate, recipe.steps, "muon", compute.mixed), []
        for step in range(recipe.steps):
            if step % recipe.steps_a_scan == 0:
                pool.append(simulate(rng, recipe.ranges))
            loss = batch_loss(network, recipe, pool, rng)
            loss.backward()
            optimiser.step(step)
            losses.append(loss.item())
            if (step + 1) % 1000 == 0:
                print(f"{kind}, step {step + 1}: loss {np.mean(losses[-1000:]):.4f}", flush=True)
    return weights_of(network)


def main(steps: int | None, out: Path) -> None:
    """Train each network, for so many `steps` or for those of its recipe, and write the weights."""
    torch.set_flush_denormal(True)  # signal far outside the anatomy would slow all arithmetic
    networks = {
        kind: pretrain(kind, recipe._replace(steps=steps or recipe.steps))
        for kind, recipe in RECIPES.items()
    }
    save_start(out, networks, CHANNELS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--out", type=Path, default=SHIPPED)
    main(**vars(parser.parse_args()))

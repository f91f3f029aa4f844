"""Train the starting weights on simulations, with their clean images as targets."""

import argparse
from collections import deque
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pretraining.anatomy import SHAPE
from pretraining.scans import CHANNELS, Simulated, simulate
from pydra_difusion.method.denoisers.twin import START_WIDTH
from pydra_difusion.method.denoisers.twin.adaptive import AdaptiveNetwork, Description
from pydra_difusion.method.denoisers.twin.pairs import A
from pydra_difusion.method.denoisers.twin.start import SHIPPED, save_start
from pydra_difusion.method.diffusion.fusion import ALPHA_BAR
from pydra_difusion.method.networks.weights import new_network
from pydra_difusion.method.prepare.components import CONTEXT
from pydra_difusion.method.training.device import computing
from pydra_difusion.method.training.optimiser import Optimiser
from pydra_difusion.settings import Runtime

_BATCH, _CROP, _RATE = 10, 28, 0.006
_POOL, _STEPS_A_SCAN = 400, 14


def crop(scan: Simulated, rng: np.random.Generator) -> tuple[Tensor, Tensor, Description]:
    """The noisy channels with their context, the clean ones, and what the network is told."""
    index = rng.integers(1, SHAPE[0] - 1)
    top, left = rng.integers(SHAPE[1] - _CROP + 1, size=2)
    place = np.s_[index - 1 : index + 2, top : top + _CROP, left : left + _CROP]
    mirrored = [axis for axis in range(3) if rng.random() < 0.5]
    noisy, clean = scan.noisy[place].flip(mirrored), scan.clean[place].flip(mirrored)
    # Half of the crops are as noisy as the pairs on which a scan will go on to train it.
    excess = float(rng.random() < 0.5) * A**2
    noisy = torch.lerp(clean, noisy, (1 + excess) ** 0.5)
    below, above = noisy[::2, ..., :CONTEXT] * (rng.random() > 0.02)  # a lone slice has neither
    seen = torch.cat(
        [noisy[1], below, below if rng.random() < 0.06 else above], 2
    )  # an end has one
    return seen, clean[1], Description(scan.variance, scan.colour, torch.tensor([excess]))


def batch_loss(
    network: AdaptiveNetwork, pool: deque[Simulated], rng: np.random.Generator
) -> Tensor:
    """The logarithm of each crop's error, so that a decibel counts the same on every scan."""
    seen, clean, told = zip(
        *(crop(pool[index], rng) for index in rng.integers(len(pool), size=_BATCH)), strict=True
    )
    x, context = torch.stack(seen).permute(0, 3, 1, 2).tensor_split([CHANNELS], 1)
    description = Description(*(torch.stack(part) for part in zip(*told, strict=True)))
    level = torch.full((_BATCH, 1, 1, 1), ALPHA_BAR[300] ** 0.5)
    out = network.denoise(x, level, context, description)
    error = (out - torch.stack(clean).permute(0, 3, 1, 2)).square().mean((2, 3))
    real = description.variance > 0
    return ((error * real).sum(1) / real.sum(1) + 0.03).log().mean()


def main(steps: int, out: Path) -> None:
    """Train from a fixed seed on one thread, and write the weights."""
    torch.set_flush_denormal(True)  # signal far outside the anatomy would slow all arithmetic
    rng = np.random.default_rng(0)
    pool = deque((simulate(rng) for _ in range(_POOL // 4)), _POOL)
    with computing(Runtime(device="cpu", threads=1)) as compute:
        blank = Description(torch.ones(1, CHANNELS), torch.zeros(1, 3), torch.zeros(1, 1))
        network = new_network(
            lambda: AdaptiveNetwork(blank, START_WIDTH, 1, compute), 0, compute.device
        )
        network.body.level.requires_grad_(False)  # the diffusion step is the scan's to teach
        optimiser, losses = Optimiser(network, _RATE, steps, "muon", compute.mixed), []
        for step in range(steps):
            if step % _STEPS_A_SCAN == 0:
                pool.append(simulate(rng))
            loss = batch_loss(network, pool, rng)
            loss.backward()
            optimiser.step(step)
            losses.append(loss.item())
            if (step + 1) % 1000 == 0:
                print(f"step {step + 1}: loss {np.mean(losses[-1000:]):.4f}", flush=True)
    save_start(out, network, steps)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=36_000)
    parser.add_argument("--out", type=Path, default=SHIPPED)
    main(**vars(parser.parse_args()))

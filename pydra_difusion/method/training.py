"""The training loop that both methods share."""

import math
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from pydra_difusion.errors import DifusionError
from pydra_difusion.method.checkpoint import Checkpoints, deferred_signals
from pydra_difusion.method.device import Compute
from pydra_difusion.method.forward import diffuse, draw_xi, per_image
from pydra_difusion.method.optimiser import Optimiser
from pydra_difusion.method.schedule import ALPHA_BAR

_CHECKPOINTS = 12
_MOST_STEPS_UNSAVED = 1000


class Pair(NamedTuple):
    """A batch of two measurements, with what else the network sees and where the loss counts."""

    x: Tensor
    x_prime: Tensor
    context: Tensor | None = None
    weight: Tensor | None = None


class Pairing(Protocol):
    """Where x and x' come from."""

    def draw(self, rng: np.random.Generator) -> Pair:
        """A fresh batch."""

    def carried(self, t: np.ndarray) -> np.ndarray:
        """The share of xₜ's noise that is known to stand in x too, and need not be learnt."""


def seeded(build: Callable[[], nn.Module], seed: int) -> nn.Module:
    """A new network whose weights follow from `seed`, leaving torch's generator untouched."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return build()


def training_loss(
    network: nn.Module, pairing: Pairing, settings: Any, step: int, device: torch.device
) -> Tensor:
    """The mean of (x − F(xₜ, t))² over a batch, with t uniform in 1..T_c."""
    rng = np.random.default_rng([settings.seed, step])
    x, x_prime, context, weight = (a if a is None else a.to(device) for a in pairing.draw(rng))
    assert x is not None and x_prime is not None  # noqa: PT018
    t = rng.integers(1, settings.t_c + 1, len(x))
    x_t = diffuse(x, x_prime, draw_xi(settings.xi, x, x_prime, [rng] * len(x)), t, settings.fusion)
    level = per_image(np.sqrt(ALPHA_BAR[t]), x)
    out = torch.lerp(network(x_t, level, context), x_t / level, per_image(pairing.carried(t), x))
    error = (x - out).square()
    return error.mean() if weight is None else (error * weight).mean() / weight.mean()


def train(
    network: nn.Module,
    pairing: Pairing,
    settings: Any,
    compute: Compute,
    checkpoints: Checkpoints | None = None,
    quiet: bool = True,
) -> np.ndarray:
    """Train `network` in place under resolved `settings`. Returns the loss at each step."""
    steps, published = settings.steps, settings.preset == "published"
    optimiser = Optimiser(network, settings.learning_rate, steps, published, compute.mixed)
    state = {f"network.{k}": v for k, v in network.state_dict().items()} | optimiser.state
    losses: list[float] = []
    if checkpoints and (saved := checkpoints.latest()):
        losses = saved.pop("losses").tolist()
        for name, tensor in state.items():
            tensor.copy_(torch.from_numpy(saved[name]))
        if not quiet:
            print(f"Resuming training from step {len(losses)} of {steps}", file=sys.stderr)
    interval = min(max(1, steps // _CHECKPOINTS), _MOST_STEPS_UNSAVED)
    while len(losses) < steps:  # goes round again only if a signal's handler let us live
        guard = deferred_signals() if checkpoints else nullcontext(bool)
        with guard as interrupted, progress("Training", steps, quiet, len(losses)) as bar:
            for step in range(len(losses), steps):
                loss = training_loss(network, pairing, settings, step, compute.device)
                losses.append(loss.item())
                if not math.isfinite(losses[-1]):
                    raise DifusionError(
                        f"Training diverged at step {step + 1}: the loss is not a number. "
                        "Lower learning_rate in the settings, or set precision to float32."
                    )
                loss.backward()
                optimiser.step(step)
                bar.set_postfix_str(f"loss {np.mean(losses[-20:]):.4g}", refresh=False)
                bar.update()
                stopping = interrupted()
                if checkpoints and (stopping or (step + 1) % interval == 0):
                    arrays = {name: tensor.cpu().numpy() for name, tensor in state.items()}
                    checkpoints.save(step + 1, arrays | {"losses": np.array(losses)})
                if stopping:
                    break
    return np.array(losses, np.float32)


def progress(label: str, total: int, quiet: bool, done: int = 0) -> tqdm:
    """A bar with the time left, which is sparing when it writes to a log."""
    return tqdm(
        desc=label,
        total=total,
        initial=done,
        disable=quiet,
        mininterval=0.2 if sys.stderr.isatty() else 10,
        bar_format="{desc} {percentage:3.0f}%|{bar:24}| {n}/{total}, {remaining} left{postfix}",
    )

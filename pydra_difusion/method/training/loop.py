"""The training loop that every learned denoiser uses, with a loss of its own."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from pydra_difusion.errors import DifusionError
from pydra_difusion.messages import Progress, log
from pydra_difusion.method.training.checkpoint import Checkpoints, deferred_signals
from pydra_difusion.method.training.device import Compute
from pydra_difusion.method.training.optimiser import Optimiser
from pydra_difusion.settings import ResolvedSettings

#: The loss of one batch, given the generator from which all of that step's draws are made.
Loss = Callable[[np.random.Generator], Tensor]

_CHECKPOINTS = 12
_MOST_STEPS_UNSAVED = 1000


def train(
    network: nn.Module,
    loss: Loss,
    settings: ResolvedSettings,
    compute: Compute,
    checkpoints: Checkpoints | None = None,
) -> np.ndarray:
    """Train `network` in place. Returns the loss at each step."""
    return train_on_schedule(network, lambda _, rng: loss(rng), settings, compute, checkpoints)


def train_on_schedule(
    network: nn.Module,
    loss: Callable[[float, np.random.Generator], Tensor],
    settings: ResolvedSettings,
    compute: Compute,
    checkpoints: Checkpoints | None = None,
) -> np.ndarray:
    """`train`, with a loss that is also told what share of the steps is done."""
    steps, kind = settings.steps, settings.recipe.optimiser
    optimiser = Optimiser(network, settings.learning_rate, steps, kind, compute.mixed)
    state = {f"network.{k}": v for k, v in network.state_dict().items()} | optimiser.state
    losses: list[float] = []
    if checkpoints and (saved := checkpoints.latest()):
        losses = saved.pop("losses").tolist()
        for name, tensor in state.items():
            tensor.copy_(torch.from_numpy(saved[name]))
        log.info("Resuming training from step %d of %d", len(losses), steps)
    interval = min(max(1, steps // _CHECKPOINTS), _MOST_STEPS_UNSAVED)
    while len(losses) < steps:  # goes round again only if a signal's handler let us live
        guard = deferred_signals() if checkpoints else nullcontext(bool)
        progress = Progress(steps, len(losses))
        with guard as interrupted:
            for step in range(len(losses), steps):
                losses.append(
                    take_step(partial(loss, step / steps), optimiser, settings.seed, step)
                )
                progress.advance(note=f"loss {np.mean(losses[-20:]):.4g}")
                stopping = interrupted()
                if checkpoints and (stopping or (step + 1) % interval == 0):
                    arrays = {name: tensor.cpu().numpy() for name, tensor in state.items()}
                    checkpoints.save(step + 1, arrays | {"losses": np.array(losses)})
                if stopping:
                    break
    return np.array(losses, np.float32)


def take_step(loss: Loss, optimiser: Optimiser, seed: int, step: int) -> float:
    """Learn from one batch, and return its loss. Its draws follow from `seed` and `step` alone."""
    batch_loss = loss(np.random.default_rng([seed, step]))
    if not math.isfinite(value := batch_loss.item()):
        raise DifusionError(
            f"Training diverged at step {step + 1}: the loss is not a number. "
            "Lower learning_rate in the settings, or set precision to float32."
        )
    batch_loss.backward()
    optimiser.step(step)
    return value

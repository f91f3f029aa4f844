"""The training loop that every learned denoiser uses, and its early stopping."""

import copy
import math
from collections.abc import Callable
from contextlib import nullcontext

import attrs
import numpy as np
import torch
from torch import Tensor, nn

from pydra_difusion.method.entry import Preset
from pydra_difusion.method.training.checkpoint import Checkpoints, deferred_signals
from pydra_difusion.method.training.device import Compute
from pydra_difusion.method.training.optimiser import Optimiser
from pydra_difusion.settings import ResolvedSettings
from pydra_difusion.support.errors import DifusionError
from pydra_difusion.support.machine import Workers
from pydra_difusion.support.messages import Progress, log

_CHECKS = 10
_PATIENCE = 0.3  # of the checks: so many in a row that gain nothing end the training


class EarlyStopping:
    """Judges a running average of a network's weights by `held_out_loss`, and keeps the best.

    The average is judged, since the weights themselves jitter until the learning rate has fallen.
    The starting weights compete too, so training never leaves a network worse than it found it.
    """

    def __init__(
        self,
        network: nn.Module,
        held_out_loss: Callable[[nn.Module], Tensor],
        steps: int,
        recipe: Preset = Preset(),
    ) -> None:
        self.network = network
        self.held_out_loss = held_out_loss
        self.steps = steps
        self.average = copy.deepcopy(network)
        self.span = max(1, recipe.averaged * steps)
        self.min_gain = recipe.min_gain
        self.followed: list[Tensor] = list(network.parameters())
        self.averaged: list[Tensor] = list(self.average.parameters())
        self.between = max(math.ceil(steps / _CHECKS), recipe.check_every)
        #: The loss at the start and at each check, which is infinite until it is made.
        self.losses = torch.full((math.ceil(steps / self.between) + 1,), math.inf)
        self.losses[0] = self._judge()
        self.best = copy.deepcopy(self.average)  # as judged, which sets a blend's share

    @property
    def state(self) -> dict[str, Tensor]:
        """What a checkpoint must hold of it."""
        parts = nn.ModuleDict({"average": self.average, "best": self.best})
        return parts.state_dict() | {"held_out": self.losses}

    @property
    def done(self) -> bool:
        """Whether more steps would not pay. The first ones may lose for a while."""
        made = self.losses[1:][self.losses[1:].isfinite()]
        if self.min_gain is not None and len(made) > 1 and made[-2] - made[-1] < self.min_gain:
            return True
        patience = math.ceil(_PATIENCE * (len(self.losses) - 1))
        return len(made) > patience and int(made.argmin()) < len(made) - patience

    @property
    def best_step(self) -> int:
        """The step whose weights are kept."""
        return min(int(self.losses.argmin()) * self.between, self.steps)

    @torch.no_grad()
    def follow(self, step: int) -> None:
        """Take in the network as it is after `step` steps."""
        torch._foreach_lerp_(self.averaged, self.followed, 1 / min(step, self.span))
        if step % self.between == 0 or step == self.steps:
            if (loss := self._judge()) < self.losses.min():
                self.best.load_state_dict(self.average.state_dict())
            self.losses[math.ceil(step / self.between)] = loss

    def keep_best(self) -> None:
        """Give the network the best weights that were seen."""
        self.network.load_state_dict(self.best.state_dict())

    @torch.no_grad()
    def _judge(self) -> float:
        return self.held_out_loss(self.average).item()


#: The loss of one batch, given the generator of all that step's draws, and the share of steps done.
Loss = Callable[[np.random.Generator, float], Tensor]

_CHECKPOINTS = 12
_MAX_STEPS_UNSAVED = 1000
_STEPS_UNREAD = 25


def train(
    network: nn.Module,
    loss: Loss,
    settings: ResolvedSettings,
    compute: Compute,
    checkpoints: Checkpoints | None = None,
    stopping: EarlyStopping | None = None,
    workers: Workers = Workers(),
) -> np.ndarray:
    """Train `network` in place. Returns the loss at each step that was taken."""
    steps = settings.steps
    recipe = settings.recipe
    optimiser = Optimiser(
        network,
        settings.learning_rate,
        steps,
        recipe.optimiser,
        compute.mixed,
        recipe.muon,
        workers,
    )
    state = {f"network.{k}": v for k, v in network.state_dict().items()} | optimiser.state
    state |= stopping.state if stopping else {}
    losses = _Losses()
    if checkpoints and (saved := checkpoints.latest()):
        losses = _Losses(saved.pop("losses").tolist())
        for name, array in saved.items():
            state[name].copy_(torch.from_numpy(array))
        log.info("Resuming training from step %d of %d", len(losses), steps)
    interval = min(max(1, steps // _CHECKPOINTS), _MAX_STEPS_UNSAVED)

    def unfinished() -> bool:
        return len(losses) < steps and not (stopping and stopping.done)

    while unfinished():  # goes round again only if a signal's handler let us live
        guard = deferred_signals() if checkpoints else nullcontext(bool)
        progress = Progress(steps, len(losses))
        signalled = False
        with guard as interrupted:
            while unfinished() and not signalled:
                step = len(losses)
                losses.add(take_step(loss, optimiser, settings.seed, step))
                if stopping:
                    stopping.follow(step + 1)
                progress.advance(1 if unfinished() else steps - step, losses.note)
                signalled = interrupted()
                if checkpoints and (signalled or (step + 1) % interval == 0):
                    arrays = {name: tensor.cpu().numpy() for name, tensor in state.items()}
                    checkpoints.save(step + 1, arrays | {"losses": np.array(losses.read())})
    found = np.array(losses.read(), np.float32)
    if stopping:
        stopping.keep_best()
    return found


def take_step(loss: Loss, optimiser: Optimiser, seed: int, step: int) -> Tensor:
    """Learn from one batch, and return its loss. Its draws follow from `seed` and `step` alone."""
    batch_loss = loss(np.random.default_rng([seed, step]), step / optimiser.steps)
    batch_loss.backward()
    optimiser.step(step)
    return batch_loss.detach()


@attrs.define
class _Losses:
    """Each step's loss. They are read from the device in groups, since reading makes it wait."""

    known: list[float] = attrs.field(factory=list)
    unread: list[Tensor] = attrs.field(factory=list)

    def __len__(self) -> int:
        return len(self.known) + len(self.unread)

    @property
    def note(self) -> str:
        return f"loss {np.mean(self.known[-_STEPS_UNREAD:]):.4g}" if self.known else ""

    def add(self, loss: Tensor) -> None:
        self.unread.append(loss)
        if len(self.unread) == _STEPS_UNREAD:
            self.read()

    def read(self) -> list[float]:
        values = torch.stack(self.unread).cpu().tolist() if self.unread else []
        self.unread.clear()
        for value in values:
            if not math.isfinite(value):
                raise DifusionError(
                    f"Training diverged at step {len(self) + 1}: the loss is not a number. "
                    "Lower learning_rate in the settings, or set precision to float32."
                )
            self.known.append(value)
        return self.known

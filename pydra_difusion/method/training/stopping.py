"""Ending training when places that it does not train on stop gaining from it."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

_CHECKS, _FEWEST_STEPS_BETWEEN = 10, 20
_PATIENCE = 3  # checks in a row that gain nothing
_MEMORY = 0.05  # of the steps: the span over which weights are averaged


class EarlyStopping:
    """Judges a running average of a network's weights by `held_out_loss`, and keeps the best.

    The average is judged, since the weights themselves jitter until the learning rate has fallen.
    The starting weights compete too, so training never leaves a network worse than it found it.
    """

    def __init__(
        self, network: nn.Module, held_out_loss: Callable[[nn.Module], Tensor], steps: int
    ) -> None:
        self.network, self.held_out_loss, self.steps = network, held_out_loss, steps
        self.average = copy.deepcopy(network)
        self.followed: list[Tensor] = list(network.parameters())
        self.averaged: list[Tensor] = list(self.average.parameters())
        self.between = max(math.ceil(steps / _CHECKS), _FEWEST_STEPS_BETWEEN)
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
        """Whether more steps would only memorise noise. The first ones may lose for a while."""
        made = self.losses[1:][self.losses[1:].isfinite()]
        return len(made) > _PATIENCE and int(made.argmin()) < len(made) - _PATIENCE

    @property
    def best_step(self) -> int:
        """The step whose weights are kept."""
        return min(int(self.losses.argmin()) * self.between, self.steps)

    @torch.no_grad()
    def follow(self, step: int) -> None:
        """Take in the network as it is after `step` steps."""
        rate = 1 / min(step, max(1, _MEMORY * self.steps))
        torch._foreach_lerp_(self.averaged, self.followed, rate)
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

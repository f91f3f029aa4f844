"""Adam, and Muon for the hidden convolutions of the small network.

`torch.optim` is not used: importing it takes longer than a sixth of the ``fast`` preset, and
its Muon takes no convolution and always computes in bfloat16, which some CPUs only emulate.
The ``_foreach`` operations take all parameters at once, so a GPU needs few launches for them.
"""

from collections import defaultdict, deque
from functools import partial

import torch
from torch import Tensor, nn

from pydra_difusion.method.entry import Muon
from pydra_difusion.support.machine import Workers

_WARM_UP = 0.05  # of the run


def orthogonalise(
    matrices: Tensor, dtype: torch.dtype, iterations: int = Muon().iterations
) -> Tensor:
    """A batch with its singular values brought near 1 by Newton-Schulz (Jordan et al. 2024)."""
    tall = matrices.shape[1] > matrices.shape[2]
    x = matrices.mT if tall else matrices
    x = (x / (x.norm(dim=(1, 2), keepdim=True) + 1e-12)).to(dtype)
    for _ in range(iterations):
        gram = x @ x.mT
        x = x.baddbmm(gram.baddbmm(gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return (x.mT if tall else x).float()


@torch.no_grad()  # which holds for one thread only
def _work_off(waiting: deque[partial[None]]) -> None:
    while True:
        try:
            update = waiting.popleft()
        except IndexError:
            return
        update()


class Optimiser:
    """``adam`` is plain Adam at a fixed rate; ``muon`` is warmed up and cooled down."""

    def __init__(
        self,
        network: nn.Module,
        rate: float,
        steps: int,
        kind: str,
        mixed: bool,
        muon: Muon = Muon(),
        workers: Workers = Workers(),
    ) -> None:
        self.parameters: dict[str, Tensor] = {
            k: v for k, v in network.named_parameters() if v.requires_grad
        }
        self.rate = rate
        self.steps = steps
        self.plain_adam = kind == "adam"
        self.muon = muon
        self.workers = workers
        self.dtype = torch.bfloat16 if mixed else torch.float32
        self.state: dict[str, Tensor] = {}
        self.for_adam = list[str]()
        for_muon = defaultdict[torch.Size, list[str]](list)
        for name, parameter in self.parameters.items():
            self.state[f"mean.{name}"] = torch.zeros_like(parameter)
            if self.plain_adam or parameter.ndim < 4 or "tail" in name:
                self.state[f"square.{name}"] = torch.zeros_like(parameter)
                self.for_adam.append(name)
            else:
                for_muon[parameter.shape].append(name)
        largest_first = sorted(for_muon, key=lambda shape: -len(for_muon[shape]) * shape.numel())
        self.for_muon = [for_muon[shape] for shape in largest_first]

    @torch.no_grad()
    def step(self, index: int) -> None:
        """Apply and clear the gradients of step `index`, counted from 0."""
        rate = self.rate
        if not self.plain_adam:
            nn.utils.clip_grad_norm_(self.parameters.values(), 1.0)
            warm = (index + 1) / (_WARM_UP * self.steps)
            cool = (1 - index / self.steps) / self.muon.lr_decay
            rate *= min(warm, cool, 1)
        updates = [partial(self._muon, names, rate) for names in self.for_muon]
        waiting = deque([*updates, partial(self._adam, self.for_adam, rate, index + 1)])
        self.workers.at_once(_work_off, [waiting] * min(self.workers.count, len(waiting)))

    def _adam(self, names: list[str], rate: float, taken: int) -> None:
        beta_2, fraction = (0.999, 1) if self.plain_adam else (0.99, self.muon.adam_fraction)
        size = rate * fraction / (1 - self.muon.momentum**taken)
        gradients, means = self._take_gradients(names)
        squares = [self.state[f"square.{name}"] for name in names]
        torch._foreach_lerp_(squares, torch._foreach_mul(gradients, gradients), 1 - beta_2)
        spreads = torch._foreach_div(squares, 1 - beta_2**taken)
        torch._foreach_sqrt_(spreads)
        torch._foreach_add_(spreads, 1e-8)
        torch._foreach_addcdiv_([self.parameters[name] for name in names], means, spreads, -size)

    def _muon(self, names: list[str], rate: float) -> None:
        """Update kernels of one shape, which are orthogonalised together."""
        ahead = torch.stack(torch._foreach_lerp(*self._take_gradients(names), self.muon.momentum))
        updates = orthogonalise(ahead.flatten(2), self.dtype, self.muon.iterations)
        size = rate * max(1, updates.shape[1] / updates.shape[2]) ** 0.5
        for name, update in zip(names, updates.reshape(ahead.shape), strict=True):
            self.parameters[name].mul_(1 - rate * self.muon.weight_decay).sub_(update, alpha=size)

    def _take_gradients(self, names: list[str]) -> tuple[list[Tensor], list[Tensor]]:
        """The gradients, which are cleared, and their running means with them taken in."""
        gradients = []
        means = [self.state[f"mean.{name}"] for name in names]
        for parameter in map(self.parameters.__getitem__, names):
            assert parameter.grad is not None
            gradients.append(parameter.grad)
            parameter.grad = None
        torch._foreach_lerp_(means, gradients, 1 - self.muon.momentum)
        return gradients, means

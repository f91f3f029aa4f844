"""Adam, and Muon for the hidden convolutions of the small network.

`torch.optim` is not used: importing it takes longer than a sixth of the ``fast`` preset, and
its Muon takes no convolution and always computes in bfloat16, which some CPUs only emulate.
"""

from collections import defaultdict
from functools import partial

import torch
from torch import Tensor, nn

from pydra_difusion.method.entry import Preset
from pydra_difusion.support.machine import Workers

_ADAM_FRACTION = 0.12  # of Muon's rate, for the parameters that Muon does not take
_MOMENTUM = 0.9
_WARM_UP, _COOL_DOWN = 0.05, 0.7  # fractions of the run


def orthogonalise(matrices: Tensor, dtype: torch.dtype) -> Tensor:
    """A batch with its singular values brought near 1 by Newton-Schulz (Jordan et al. 2024)."""
    tall = matrices.shape[1] > matrices.shape[2]
    x = matrices.mT if tall else matrices
    x = (x / (x.norm(dim=(1, 2), keepdim=True) + 1e-12)).to(dtype)
    for _ in range(5):
        gram = x @ x.mT
        x = x.baddbmm(gram.baddbmm(gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return (x.mT if tall else x).float()


def _even_lots(kernels: dict[torch.Size, list[str]], count: int) -> list[list[list[str]]]:
    """The names of each shape's kernels, dealt into `count` lots that take about as long."""
    costs = {shape: len(names) * shape.numel() * shape[0] for shape, names in kernels.items()}
    lots: list[list[torch.Size]] = [[] for _ in range(count)]
    for shape in sorted(costs, key=lambda shape: -costs[shape]):
        min(lots, key=lambda lot: sum(costs[each] for each in lot)).append(shape)
    return [[kernels[shape] for shape in lot] for lot in lots if lot]


class Optimiser:
    """``adam`` is plain Adam at a fixed rate; ``muon`` is warmed up and cooled down."""

    def __init__(
        self,
        network: nn.Module,
        rate: float,
        steps: int,
        kind: str,
        mixed: bool,
        weight_decay: float = Preset().weight_decay,
        workers: Workers = Workers(),
    ) -> None:
        self.parameters: dict[str, Tensor] = {
            k: v for k, v in network.named_parameters() if v.requires_grad
        }
        self.rate, self.steps, self.plain_adam = rate, steps, kind == "adam"
        self.weight_decay, self.workers = weight_decay, workers
        self.dtype = torch.bfloat16 if mixed else torch.float32
        self.state: dict[str, Tensor] = {}
        self.for_adam, for_muon = list[str](), defaultdict[torch.Size, list[str]](list)
        for name, parameter in self.parameters.items():
            self.state[f"mean.{name}"] = torch.zeros_like(parameter)
            if self.plain_adam or parameter.ndim < 4 or "tail" in name:
                self.state[f"square.{name}"] = torch.zeros_like(parameter)
                self.for_adam.append(name)
            else:
                for_muon[parameter.shape].append(name)
        self.lots = _even_lots(for_muon, workers.count)

    @torch.no_grad()
    def step(self, index: int) -> None:
        """Apply and clear the gradients of step `index`, counted from 0."""
        rate = self.rate
        if not self.plain_adam:
            nn.utils.clip_grad_norm_(self.parameters.values(), 1.0)
            warm, cool = (
                (index + 1) / (_WARM_UP * self.steps),
                (1 - index / self.steps) / _COOL_DOWN,
            )
            rate *= min(warm, cool, 1)
        self._adam(self.for_adam, rate, index + 1)
        for _ in self.workers.map(partial(self._muon_on_lot, rate), self.lots):
            pass

    @torch.no_grad()  # which holds for one thread only
    def _muon_on_lot(self, rate: float, lot: list[list[str]]) -> None:
        for names in lot:
            self._muon(names, rate)

    def _adam(self, names: list[str], rate: float, taken: int) -> None:
        beta_2, fraction = (0.999, 1) if self.plain_adam else (0.99, _ADAM_FRACTION)
        size = rate * fraction / (1 - _MOMENTUM**taken)
        for name in names:
            gradient, mean = self._take_gradient(name)
            square = self.state[f"square.{name}"].lerp_(gradient * gradient, 1 - beta_2)
            spread = (square / (1 - beta_2**taken)).sqrt_().add_(1e-8)
            self.parameters[name].addcdiv_(mean, spread, value=-size)

    def _muon(self, names: list[str], rate: float) -> None:
        """Update kernels of one shape, which are orthogonalised together."""
        ahead = torch.stack([torch.lerp(*self._take_gradient(name), _MOMENTUM) for name in names])
        updates = orthogonalise(ahead.flatten(2), self.dtype)
        size = rate * max(1, updates.shape[1] / updates.shape[2]) ** 0.5
        for name, update in zip(names, updates.reshape(ahead.shape), strict=True):
            self.parameters[name].mul_(1 - rate * self.weight_decay).sub_(update, alpha=size)

    def _take_gradient(self, name: str) -> tuple[Tensor, Tensor]:
        """A parameter's gradient, which is cleared, and its running mean with that taken in."""
        parameter = self.parameters[name]
        gradient, parameter.grad = parameter.grad, None
        assert gradient is not None
        return gradient, self.state[f"mean.{name}"].lerp_(gradient, 1 - _MOMENTUM)

"""Adam, and Muon for the hidden convolutions of the small network.

`torch.optim` is not used: importing it takes longer than a sixth of the ``fast`` preset, and
its Muon takes no convolution and always computes in bfloat16, which some CPUs only emulate.
"""

import torch
from torch import Tensor, nn

from pydra_difusion.method.parallel import Workers

_ADAM_FRACTION = 0.12  # of Muon's rate, for the parameters that Muon does not take
_MOMENTUM, _WEIGHT_DECAY = 0.9, 0.03
_WARM_UP, _COOL_DOWN = 0.05, 0.7  # fractions of the run


def orthogonalise(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """`matrix` with its singular values brought near 1 by Newton-Schulz (Jordan et al. 2024)."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = matrix.T if tall else matrix
    x = (x / (x.norm() + 1e-12)).to(dtype)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return (x.T if tall else x).float()


class Optimiser:
    """``adam`` is plain Adam at a fixed rate; ``muon`` is warmed up and cooled down."""

    def __init__(
        self,
        network: nn.Module,
        rate: float,
        steps: int,
        kind: str,
        mixed: bool,
        workers: Workers = Workers(),
    ) -> None:
        self.parameters = {k: v for k, v in network.named_parameters() if v.requires_grad}
        self.rate, self.steps, self.plain_adam = rate, steps, kind == "adam"
        self.dtype, self.workers = torch.bfloat16 if mixed else torch.float32, workers
        self.state: dict[str, Tensor] = {}
        for name, parameter in self.parameters.items():
            self.state[f"mean.{name}"] = torch.zeros_like(parameter)
            if self.plain_adam or parameter.ndim < 4 or "tail" in name:
                self.state[f"square.{name}"] = torch.zeros_like(parameter)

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
        for_muon = []
        for name, parameter in self.parameters.items():
            gradient, parameter.grad = parameter.grad, None
            assert gradient is not None
            mean = self.state[f"mean.{name}"].lerp_(gradient, 1 - _MOMENTUM)
            if (square := self.state.get(f"square.{name}")) is None:
                for_muon.append((parameter, gradient.lerp(mean, _MOMENTUM).flatten(1)))
            else:
                self._adam(parameter, gradient, mean, square, rate, index + 1)
        updates = self.workers.map(lambda each: orthogonalise(each[1], self.dtype), for_muon)
        for (parameter, _), update in zip(for_muon, updates, strict=True):
            size = rate * max(1, update.shape[0] / update.shape[1]) ** 0.5
            parameter.mul_(1 - rate * _WEIGHT_DECAY).sub_(
                update.reshape(parameter.shape), alpha=size
            )

    def _adam(
        self,
        parameter: Tensor,
        gradient: Tensor,
        mean: Tensor,
        square: Tensor,
        rate: float,
        taken: int,
    ) -> None:
        beta_2, fraction = (0.999, 1) if self.plain_adam else (0.99, _ADAM_FRACTION)
        square.lerp_(gradient.square(), 1 - beta_2)
        spread = (square / (1 - beta_2**taken)).sqrt_().add_(1e-8)
        parameter.addcdiv_(mean, spread, value=-rate * fraction / (1 - _MOMENTUM**taken))

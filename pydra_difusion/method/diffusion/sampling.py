"""The reverse process, with each slice's adaptive stop."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from pydra_difusion.method.diffusion.fusion import (
    ALPHA_BAR,
    BETA,
    lambdas,
    per_image,
    shuffle,
)
from pydra_difusion.support.errors import DifusionError

#: F(x_τ, τ), told which of the original slices the rows of x_τ are.
Predict = Callable[[Tensor, int, Tensor], Tensor]
#: Whether each of those slices is done, given `out`.
Stop = Callable[[Tensor, Tensor], Tensor]

FLIPS = ((), (2, 3), (2,), (3,))  # the first two are all that `twin` is trained for


def reverse_step(
    out: Tensor, x_t: Tensor, t: int, eta: float = 0, xi: Tensor | None = None
) -> Tensor:
    """λ₁ out + λ₂ xₜ + η √βₜ ξ (Eq. 10)."""
    lambda_1, lambda_2 = lambdas(t)
    following = float(lambda_1) * out + float(lambda_2) * x_t
    return following if xi is None else following + eta * float(np.sqrt(BETA[t])) * xi


@torch.no_grad()
def sample(
    predict: Predict,
    x_t: Tensor,
    steps: Sequence[int],
    stop: Stop | None,
    eta: float = 0,
    xi: Tensor | None = None,
    rngs: Sequence[np.random.Generator] = (),
) -> tuple[Tensor, np.ndarray]:
    """Walk a batch of slices down `steps`. Returns each one's last `out`, and its step."""
    result = torch.empty_like(x_t)
    stopped_at = np.zeros(len(x_t), int)
    live = np.arange(len(x_t))
    xi = xi if eta else None
    for t in steps:
        rows = torch.from_numpy(live).to(x_t.device)
        out = predict(x_t, t, rows)
        result[rows], stopped_at[live] = out, t
        if stop is not None:
            going = ~stop(out, rows)
            live = live[going.cpu().numpy()]
            x_t = x_t[going]
            out = out[going]
            xi = None if xi is None else xi[going]
            if not len(live):
                break
        xi = None if xi is None else shuffle(xi, [rngs[row] for row in live.tolist()])
        x_t = reverse_step(out, x_t, t, eta, xi)
    return result, stopped_at


@torch.no_grad()
def flip_average(
    network: nn.Module,
    x_t: Tensor,
    t: int,
    flips: int,
    context: Tensor | None = None,
    of_neighbours: bool = True,
) -> Tensor:
    """The network's output, averaged over mirror images of its input.

    A `context` that is `of_neighbours` has the slice below in one half and that above in the other.
    """
    level = per_image(np.sqrt(ALPHA_BAR[t]), x_t)
    total = network(x_t, level, context)
    for axes in FLIPS[:flips][1:]:
        around = None if context is None else context.flip(axes)
        if around is not None and of_neighbours:  # mirror the slice axis too
            around = around.roll(around.shape[1] // 2, 1)
        total += network(x_t.flip(axes), level, around).flip(axes)
    return total.div_(flips)


def require_finite(values: np.ndarray) -> np.ndarray:
    """`values`, unless the network has made some that are not numbers."""
    if not np.isfinite(values).all():
        raise DifusionError("Sampling gave values that are not numbers. Train the model again.")
    return values

"""What a scan's principal components tell of each other, fitted in one solve.

Diffusion signals lie on a curved surface, so the weaker components are close to quadratic functions
of the strong ones. Which functions depends on the protocol, so no shipped weights can know them,
and gradient descent takes hundreds of steps to find them. Here the network's error is regressed on
the products of its strong components. With only a little noise added to a pair, least squares on
its target minimises Stein's unbiased estimate of risk (SURE).
"""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from pydra_difusion.method.diffusion.fusion import Pair, per_image
from pydra_difusion.method.prepare.components import Components
from pydra_difusion.support.machine import Workers

# Tuned on the real repeat, and on phantoms of 6 and 30 directions and of two shells.
_STRONG, _MAX_STRONG = 2, 16  # the variance from which a component has more signal than noise
_MIN_VOXELS = 50  # for each regressor; with fewer, the fit's own error outweighs what it finds
_RIDGE = 0.03  # of each regressor's own energy
#: Opposite neighbours, as places in a 3×3 square.
_LINES = [((1, 0), (1, 2)), ((0, 1), (2, 1)), ((0, 0), (2, 2)), ((0, 2), (2, 0))]


class Regression(nn.Module):
    """A `network`, and the (regressor, channel) `coefficients` of what is added to its estimate."""

    coefficients: Tensor
    std: Tensor

    def __init__(
        self, network: nn.Module, components: Components, coefficients: np.ndarray
    ) -> None:
        super().__init__()
        self.network = network
        std = torch.tensor(_strong_variances(components)).sqrt()
        self.register_buffer("std", std)
        self.register_buffer("coefficients", torch.tensor(coefficients))

    def forward(self, x_t: Tensor, level: Tensor, context: Tensor) -> Tensor:
        out = self.network(x_t, level, context)
        regressors = self.regressors(x_t / level, out).flatten(2)
        return out + (self.coefficients.T.expand(len(out), -1, -1) @ regressors).view(out.shape)

    def regressors(self, x: Tensor, out: Tensor) -> Tensor:
        """As images: 1, the strong channels of `out`, their residuals, products and curvatures.

        The products are bounded, so that a rare, loud voxel is not carried far by them.
        """
        count = len(self.std)
        x, out = x[:, :count].contiguous(), out[:, :count].contiguous()
        strong = out / self.std[:, None, None]
        bounded = strong * (1 + strong.square().sum(1, keepdim=True) / max(count, 1)).rsqrt()
        products = (bounded[:, first, None] * bounded[:, first:] for first in range(count))
        ones = x.new_ones(len(x), 1, *x.shape[2:])
        return torch.cat([ones, strong, x - out, *products, *_curvatures(strong)], 1)


def _curvatures(images: Tensor) -> Iterator[Tensor]:
    """The second difference along each of the `_LINES`."""
    rows, columns = images.shape[2:]
    padded = torch.cat([images[:, :, :1], images, images[:, :, -1:]], 2)
    padded = torch.cat([padded[..., :1], padded, padded[..., -1:]], 3)
    for line in _LINES:
        before, after = (padded[:, :, r : r + rows, c : c + columns] for r, c in line)
        yield (before + after).sub_(images, alpha=2)


def fit_regression(
    network: nn.Module,
    components: Components,
    batches: Iterable[Pair],
    level: float,
    device: torch.device,
    workers: Workers,
) -> np.ndarray:
    """The coefficients, from `batches` that share no voxel.

    They are also fitted on each half of the batches. The two fits' errors are independent, so their
    overlap tells how much of each channel's fit is real, and it is shrunk to that.
    """
    regression = Regression(network, components, np.zeros(0, np.float32)).to(device)
    moments = list(workers.for_network.map(partial(_moments, regression, level, device), batches))
    strong = len(regression.std)
    without_curvatures = 1 + 2 * strong + strong * (strong + 1) // 2
    count = without_curvatures + len(_LINES) * strong
    coefficients = np.zeros((count, components.channels), np.float32)
    voxels = sum(each[0, 0] for each in moments) / 2  # each counts with n and with −n
    used = count if voxels >= _MIN_VOXELS * count else without_curvatures
    if len(moments) < 2 or voxels < _MIN_VOXELS * used:
        return coefficients
    halves = [np.delete(np.sum(moments[n::2], 0)[:used], np.s_[used:count], 1) for n in range(2)]
    first, second, both = (_solve(each, used) for each in (*halves, halves[0] + halves[1]))
    gram = (halves[0] + halves[1])[:, :used]
    real = (first * (gram @ second)).sum(0) / (both * (gram @ both)).sum(0).clip(1e-12)
    coefficients[:used] = both * real.clip(0, 1)
    return coefficients


def _strong_variances(components: Components) -> np.ndarray:
    leading = components.variance[:_MAX_STRONG]
    return leading[leading > _STRONG]


@torch.no_grad()
def _moments(regression: Regression, level: float, device: torch.device, batch: Pair) -> np.ndarray:
    """The regressors' products with each other, and then with the error of each channel."""
    x, x_prime, context, weight = batch.to(device)
    assert weight is not None
    out = regression.network(x_prime * level, per_image(level, x), context)
    regressors = regression.regressors(x_prime, out) * weight
    products = regressors.flatten(2) @ torch.cat([regressors, x - out], 1).flatten(2).mT
    return products.cpu().numpy().sum(0, float)


def _solve(moments: np.ndarray, count: int) -> np.ndarray:
    gram, products = np.hsplit(moments, [count])
    return np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal() + 1e-6), products)

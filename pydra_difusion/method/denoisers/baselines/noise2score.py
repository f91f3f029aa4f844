"""Noise2Score (Kim and Ye 2021): learn the score of the noisy images, and take Tweedie's step."""

from torch import Tensor

from pydra_difusion.method.denoisers.baselines.base import OneNetwork
from pydra_difusion.method.denoisers.baselines.network import BaselineNetwork
from pydra_difusion.method.denoisers.images import Batch

#: The first and the last size s of the perturbation: in units of σ, and as published, on [−1, 1].
_SIZES, _PUBLISHED_SIZES = (0.8, 0.3), (0.1, 0.002)


class Noise2Score(OneNetwork):
    """The network gives y + σ² R(y), so that the score R is its correction over σ²."""

    def loss(self, network: BaselineNetwork, batch: Batch, progress: float) -> Tensor:
        """‖u + s R(y + s u)‖². The small network's is over (s / σ)², for a steady gradient."""
        first, last = _SIZES if network.small else _PUBLISHED_SIZES
        y = batch.y
        sigma = batch.sigma
        u = batch.noise()
        s = (first + (last - first) * progress) * (sigma if network.small else 1)
        score = (network(y + s * u, sigma) - (y + s * u)) / sigma**2
        error = u + s * score
        return (error * sigma / s if network.small else error).square().mean()

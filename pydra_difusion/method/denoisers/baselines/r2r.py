"""Recorrupted-to-Recorrupted (Pang et al. 2021): two copies whose noises are uncorrelated."""

import torch
from torch import Tensor

from pydra_difusion.method.denoisers.baselines.base import OneNetwork
from pydra_difusion.method.denoisers.baselines.network import BaselineNetwork
from pydra_difusion.method.denoisers.images import Batch

_ALPHA = 0.5


class R2R(OneNetwork):
    """Learns to map y + α n to y − n / α, with n drawn like the scan's own noise."""

    def loss(self, network: BaselineNetwork, batch: Batch, progress: float) -> Tensor:
        y = batch.y
        sigma = batch.sigma
        n = batch.sigma * batch.noise()
        return network.mean_square(network(y + _ALPHA * n, sigma) - (y - n / _ALPHA), sigma)

    def denoise(self, network: BaselineNetwork, batch: Batch) -> Tensor:
        """The mean over draws of n. Each serves with both signs, so that few are enough."""
        total = torch.zeros_like(batch.y)
        draws = network.passes // 2
        for _ in range(draws):
            added = _ALPHA * batch.sigma * batch.noise()
            for recorrupted in (batch.y + added, batch.y - added):
                total += network.averaged(recorrupted, batch.sigma)
        return total / (2 * draws)

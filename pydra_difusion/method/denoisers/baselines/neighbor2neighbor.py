"""Neighbor2Neighbor (Huang et al. 2021): adjacent pixels stand for two measurements."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from pydra_difusion.method.denoisers.baselines.base import OneNetwork
from pydra_difusion.method.denoisers.baselines.network import BaselineNetwork
from pydra_difusion.method.denoisers.images import Batch
from pydra_difusion.method.training.device import upload

_LAST_GAMMA = 2
#: The ordered pairs of adjacent pixels in a 2×2 cell, whose pixels are numbered row by row.
_ADJACENT = np.array([(0, 1), (0, 2), (1, 3), (2, 3), (1, 0), (2, 0), (3, 1), (3, 2)])


class Neighbor2Neighbor(OneNetwork):
    """It needs no σ, but noise that is independent from one pixel to the next."""

    def loss(self, network: BaselineNetwork, batch: Batch, progress: float) -> Tensor:
        y = batch.y
        sigma = batch.sigma
        cells = y.shape[2] // 2, y.shape[3] // 2
        pairs = np.stack(
            [_ADJACENT[rng.integers(len(_ADJACENT), size=cells)] for rng in batch.rngs]
        )
        chosen = upload(torch.from_numpy(pairs), y.device).permute(0, 3, 1, 2)

        def subsample(images: Tensor) -> tuple[Tensor, ...]:
            whole_cells = images[:, :, : 2 * cells[0], : 2 * cells[1]]
            return F.pixel_unshuffle(whole_cells, 2).gather(1, chosen).chunk(2, 1)

        with torch.no_grad():
            clean_1, clean_2 = subsample(network(y, sigma))
        (y_1, y_2), (sigma, _) = subsample(y), subsample(sigma)
        error = network(y_1, sigma) - y_2
        beyond_anatomy = network.mean_square(error - (clean_1 - clean_2), sigma)
        return network.mean_square(error, sigma) + _LAST_GAMMA * progress * beyond_anatomy

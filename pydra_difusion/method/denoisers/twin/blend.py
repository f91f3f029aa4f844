"""The mean of two unlike networks, whose errors partly cancel."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn


class Blend(nn.Module):
    """Two `members`, each trained on its own, and the `share` that the second has in the result."""

    share: Tensor

    def __init__(self, members: Mapping[str, nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleDict(members)
        self.register_buffer("share", torch.tensor(0.5))

    def forward(self, *inputs: Tensor) -> Tensor:
        first, second = (member(*inputs) for member in self.members.values())
        return torch.lerp(first, second, self.share)

    def weigh(self, outputs: Sequence[Tensor], target: Tensor, weight: Tensor) -> Tensor:
        """Take the share that brings the members' `outputs` nearest to `target`, and mix them."""
        first, second = outputs
        apart = (second - first) * weight
        best = (apart * (target - first)).sum() / (apart * (second - first)).sum().clamp(min=1e-12)
        self.share.copy_(best.clamp(0, 1))
        return torch.lerp(first, second, self.share)

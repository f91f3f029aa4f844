"""The noise floor of the raw scan, which an arm that removed it gets back to be held against it."""

from typing import Self

import attrs
import numpy as np

from pydra_difusion.method.noise.model import add_floor
from pydra_difusion.support.files import Json


@attrs.frozen(eq=False)
class Floor:
    """That of some voxels. Signals are (voxel, volume)."""

    sigma: np.ndarray  # (voxel, volume)
    levels: np.ndarray  # (volume,)
    coils: float | None  # None if the scan has no floor

    @classmethod
    def of(cls, sigma: np.ndarray, sidecar: Json, volumes: int) -> Self:
        """From the voxels' values in our run's map of `sigma`, and its `sidecar`."""
        if not (noise := sidecar["noise"]):
            return cls(np.ones((len(sigma), volumes)), np.ones(volumes), None)
        levels = np.nan_to_num(
            np.array(noise["volume_sigma"], float) / noise["median_sigma"], nan=1
        )
        coils = noise["coils"] if noise["has_floor"] else None
        return cls(np.outer(sigma.clip(1e-30), levels), levels, coils)

    def added_to(self, signals: np.ndarray) -> np.ndarray:
        """The mean magnitude of `signals` that have no floor."""
        return add_floor(signals / self.sigma, self.coils or 1) * self.sigma

    def was_removed(self, signals: np.ndarray, raw: np.ndarray) -> bool:
        """Whether an arm's `signals` come nearer to the mean of the `raw` ones with the floor."""
        lost, floor = np.mean(raw - signals), np.mean(self.added_to(signals) - signals)
        return bool(self.coils and lost > floor / 2)

    def as_in(self, raw: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """An arm's `signals`, with the floor that the `raw` ones have."""
        return self.added_to(signals) if self.was_removed(signals, raw) else signals

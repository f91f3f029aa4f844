"""The noise floor, which is added back to an arm before comparing it with magnitude data."""

from typing import Self

import attrs
import numpy as np

from pydra_difusion.method.noise.model import add_floor
from pydra_difusion.support.files import Json


@attrs.frozen(eq=False)
class Floor:
    """The noise floor of some voxels. Signals are (voxel, volume)."""

    sigma: np.ndarray  # (voxel, volume)
    levels: np.ndarray  # (volume,)
    coils: float | None  # None if the scan has no floor

    @classmethod
    def of(cls, sigma: np.ndarray, sidecar: Json, volumes: int) -> Self:
        """Build it from the voxels' values in our run's map of `sigma`, and its `sidecar`."""
        if not (noise := sidecar["noise"]):
            return cls(np.ones((len(sigma), volumes)), np.ones(volumes), None)
        levels = np.nan_to_num(
            np.array(noise["volume_sigma"], float) / noise["median_sigma"], nan=1
        )
        coils = noise["coils"] if noise["has_floor"] else None
        return cls(np.outer(sigma.clip(1e-30), levels), levels, coils)

    def added_to(self, signals: np.ndarray) -> np.ndarray:
        """The expected magnitude of `signals` that have no floor."""
        return add_floor(signals / self.sigma, self.coils or 1) * self.sigma

    def was_removed(self, signals: np.ndarray, raw: np.ndarray) -> bool:
        """Whether an arm's `signals` come nearer to the mean of the `raw` ones with the floor."""
        bias = np.mean(raw - signals)
        floor = np.mean(self.added_to(signals) - signals)
        return bool(self.coils and bias > floor / 2)

    def as_in(self, raw: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """Add the floor of the `raw` signals back to an arm's `signals`, if it was removed."""
        return self.added_to(signals) if self.was_removed(signals, raw) else signals

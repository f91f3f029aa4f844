"""The noise floor, which is added back to an arm before comparing it with magnitude data."""

from functools import cached_property
from typing import Self

import attrs
import numpy as np

from pydra_difusion.method.noise.model import add_floor
from pydra_difusion.support.files import Json


@attrs.frozen(eq=False, slots=False)
class Floor:
    """The noise floor of an image, or of some voxels. Signals are (voxel, volume)."""

    sigma_map: np.ndarray
    levels: np.ndarray  # (volume,)
    coils: float | None  # None if the scan has no floor

    @classmethod
    def of(cls, sigma: np.ndarray, sidecar: Json, volumes: int) -> Self:
        """Build it from our run's map of `sigma`, and its `sidecar`."""
        if not (noise := sidecar["noise"]):
            return cls(np.ones_like(sigma), np.ones(volumes), None)
        levels = np.array(noise["volume_sigma"], float) / noise["median_sigma"]
        coils = noise["coils"] if noise["has_floor"] else None
        return cls(sigma.clip(1e-30), np.nan_to_num(levels, nan=1), coils)

    def at(self, voxels: tuple[np.ndarray, ...]) -> Self:
        """The floor of some of the image's `voxels`."""
        return attrs.evolve(self, sigma_map=self.sigma_map[voxels])

    @cached_property
    def sigma(self) -> np.ndarray:
        """The (voxel, volume) noise level."""
        return np.outer(self.sigma_map, self.levels)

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

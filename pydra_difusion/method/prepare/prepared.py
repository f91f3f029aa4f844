"""A scan with its noise: the way from scanner units to what a network sees, and back."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from pydra_difusion.method.noise.model import Noise
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.method.prepare.unit_range import UnitRange


class PreparedScan:
    """`read` and `write` are in units of the noise, `unit_range` in [−1, 1], `stack` as stored."""

    def __init__(self, stack: Stack, noise: Noise) -> None:
        self.stack, self.noise = stack, noise

    @property
    def warnings(self) -> list[str]:
        """What the user should know about the scan and its noise."""
        return [*self.stack.scan.notes, *self.noise.warnings]

    @cached_property
    def unit_range(self) -> UnitRange:
        """The scaling of the published methods."""
        return UnitRange(self.stack)

    def read(self, index: int, dtype: DTypeLike = np.float32) -> np.ndarray:
        """One slice of the measurements as (volume, row, column), with noise of variance 1."""
        return self.stack.read(index) / self.noise.spread[index].astype(dtype)

    def read_slab(self, slab: Sequence[int] | np.ndarray) -> np.ndarray:
        """Several slices, as (slice, volume, row, column)."""
        return np.stack([self.read(index) for index in slab])

    def write(self, index: int, values: np.ndarray) -> None:
        """The inverse of `read`."""
        self.stack.write(index, values * self.noise.spread[index])

    def noise_profile(self, slab: Sequence[int] | np.ndarray) -> np.ndarray:
        """The (slice, row, column) pattern that `read` divides by, and so prints on anatomy."""
        return self.noise.spread[slab].astype(float)

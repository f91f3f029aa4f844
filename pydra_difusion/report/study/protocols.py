"""Which runs of a study were acquired so much alike that their figures can be compared."""

import math
from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple, Self

from pydra_difusion.support.files import Json

#: Relative. A tenth more of a voxel's volume or of b moves an SNR by less than an outlier's margin.
_TOLERANCE = 0.1
_TOLERANCE_OF_VOLUMES = 0.25


class Protocol(NamedTuple):
    """How a run was acquired. Where its raw scan was not measured, only the matrix is known."""

    volumes: int = 0
    voxel_size: tuple[float, ...] = ()
    shells: tuple[int, ...] = ()
    matrix: tuple[int, ...] = ()

    @classmethod
    def of(cls, shape: list[int], quality: Json | None) -> Self:
        """Read it from a run's shape and its ``quality.json``."""
        if not quality:
            return cls(shape[3], matrix=tuple(shape[:2]))
        shells = tuple(shell["b"] for shell in quality["shells"])
        return cls(shape[3], tuple(quality["voxel_size"]), shells)

    @property
    def name(self) -> str:
        """A description, as in "33 volumes, 2.0×2.0×2.0 mm, b = 0/1000"."""
        if self.matrix:
            return f"{self.volumes} volumes, {self.matrix[0]}×{self.matrix[1]} matrix"
        voxel = "×".join(f"{size:.1f}" for size in self.voxel_size)
        return f"{self.volumes} volumes, {voxel} mm, b = {'/'.join(map(str, self.shells))}"

    def is_like(self, other: Self) -> bool:
        """Whether the two differ by no more than the tolerances."""
        is_close = partial(math.isclose, rel_tol=_TOLERANCE)
        return (
            (self.matrix, len(self.shells)) == (other.matrix, len(other.shells))
            and math.isclose(self.volumes, other.volumes, rel_tol=_TOLERANCE_OF_VOLUMES)
            and all(map(is_close, self.shells, other.shells))
            and all(map(is_close, self.voxel_size, other.voxel_size))
            and is_close(math.prod(self.voxel_size), math.prod(other.voxel_size))
        )


def nominal_protocols(protocols: Iterable[Protocol]) -> dict[Protocol, Protocol]:
    """Map each protocol to the commonest that is like it, which stands for all of those."""
    nominal: dict[Protocol, Protocol] = {}
    counts = Counter(protocols)
    for protocol in sorted(counts, key=lambda each: (-counts[each], each)):
        nominal[protocol] = next(filter(protocol.is_like, nominal.values()), protocol)
    return nominal

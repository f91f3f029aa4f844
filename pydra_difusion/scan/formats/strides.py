"""The geometry of an MRtrix image.

Its header describes axes of its own, and a `layout` that says in which order and direction they
are stored. A "header axis" is one of the former; an `Image` has the latter.
"""

import math
from typing import NamedTuple, Self

import attrs
import numpy as np
from nibabel.affines import from_matvec, voxel_sizes
from nibabel.orientations import inv_ornt_aff

from pydra_difusion.scan.formats.image import thick_axis
from pydra_difusion.scan.formats.voxels import VolumeOrder


class Axis(NamedTuple):
    """A header axis. Its `rank` is its place in the file, from the fastest."""

    length: int
    spacing: float
    rank: int
    backwards: bool = False


@attrs.frozen(eq=False)
class Geometry:
    """A header's axes, and the 3×4 transform from millimetres along them to the scanner's."""

    axes: list[Axis]
    transform: np.ndarray

    @classmethod
    def of(cls, affine: np.ndarray, shape: tuple[int, ...]) -> Self:
        """Header axes that are stored as they are. MRtrix turns them to its own as it loads."""
        spacings = voxel_sizes(affine)
        axes = [Axis(shape[rank], spacings[rank], rank) for rank in range(3)]
        return cls(axes, affine[:3] / [*spacings, 1])

    @property
    def orientation(self) -> np.ndarray:
        """For each spatial header axis, its place among the stored ones and its sign."""
        ranks = sorted(axis.rank for axis in self.axes[:3])
        return np.array([(ranks.index(a.rank), -1 if a.backwards else 1) for a in self.axes[:3]])

    @property
    def affine(self) -> np.ndarray:
        """Stored indices to world millimetres."""
        lengths, spacings, *_ = zip(*self.axes[:3], strict=True)
        of_header = from_matvec(self.transform[:, :3] * spacings, self.transform[:, 3])
        return of_header @ inv_ornt_aff(self.orientation, lengths)

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """The lengths of the spatial axes from the fastest, then those of the others."""
        spatial = sorted(self.axes[:3], key=lambda axis: axis.rank)
        return tuple(axis.length for axis in (*spatial, *self.axes[3:]))

    @property
    def volume_order(self) -> VolumeOrder:
        """How the volumes lie among the voxels."""
        for axis in self.axes[3:]:
            if axis.length > 1:
                return VolumeOrder(sum(a.rank < axis.rank for a in self.axes[:3]), axis.backwards)
        return VolumeOrder()

    @property
    def likely_slice_axis(self) -> int:
        """The header axis across which square pixels are thicker than wide, else the axial one."""
        thick = thick_axis([axis.spacing for axis in self.axes[:3]])
        return int(abs(self.transform[2, :3]).argmax()) if thick is None else thick

    def with_volumes(self, count: int) -> Self:
        """The same grid and strides, for `count` volumes."""
        if count == math.prod(self.stored_shape[3:]):
            return self
        fourth = self.axes[3] if len(self.axes) > 3 else Axis(1, 1.0, len(self.axes))
        axes = [*self.axes[:3], *([fourth._replace(length=count)] if count > 1 else [])]
        ranks = sorted(axis.rank for axis in axes)
        return attrs.evolve(self, axes=[a._replace(rank=ranks.index(a.rank)) for a in axes])

    def lines(self) -> list[str]:
        """As a header states it."""
        return [
            f"dim: {','.join(str(axis.length) for axis in self.axes)}",
            f"vox: {joined([axis.spacing for axis in self.axes])}",
            f"layout: {','.join('+-'[axis.backwards] + str(axis.rank) for axis in self.axes)}",
            *(f"transform: {joined(row)}" for row in self.transform),
        ]


def joined(numbers: list[float] | np.ndarray, digits: int = 15) -> str:
    """Numbers as a header lists them."""
    return ",".join(f"{number + 0.0:.{digits}g}" for number in numbers)

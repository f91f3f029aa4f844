"""One correction of the head's motion, which every arm of an evaluation gets.

It resamples by sinc interpolation, which leaves the noise as it was. Any other would blur the raw
arm, and so denoise it.
"""

from pathlib import Path
from typing import Self

import attrs
import numpy as np

from pydra_difusion.method.prepare.resampling import HoleFiller
from pydra_difusion.method.registration import (
    as_transform,
    moved,
    moved_mask,
    register,
    resampled,
    rms,
    rotation_of,
    spread_over,
)
from pydra_difusion.scan.gradients import Gradients, fsl_to_voxel
from pydra_difusion.support.archive import read_archive, write_archive
from pydra_difusion.support.files import Json, PathLike
from pydra_difusion.support.machine import numpy_workers


@attrs.frozen(eq=False)
class Alignment:
    """Where each volume shows the head. Arrays have the axes of the image."""

    #: (volume, 4, 4): a transform of `registration` for each, from the aligned series to it.
    transforms: np.ndarray
    measured: np.ndarray  # (x, y, z): what the scanner did not set to zero
    voxel_size: np.ndarray
    slice_axis: int = 2

    @classmethod
    def of(
        cls, data: np.ndarray, motion: np.ndarray | None, voxel_size: np.ndarray, slice_axis: int
    ) -> Self:
        """From the `motion` of a prepared scan, which aligns each shell within itself."""
        transforms = np.tile(np.eye(4), (data.shape[3], 1, 1))
        if motion is not None:
            slices_first = [slice_axis, *sorted({0, 1, 2} - {slice_axis}, reverse=True), 3]
            reorder = np.eye(4)[slices_first]
            transforms[:] = [reorder.T @ as_transform(each) @ reorder for each in motion]
        return cls(transforms, np.asarray(data.any(3)), voxel_size, slice_axis)

    @property
    def moves(self) -> bool:
        """Whether it changes anything."""
        return bool((self.transforms != np.eye(4)).any())

    def with_shells_joined(self, data: np.ndarray, table: Gradients | None, threads: int) -> Self:
        """With each shell brought to the b0s, where a user's masks and labels lie."""
        if not (self.moves and table):
            return self
        first, *others = (v for v in (np.flatnonzero(table.b0), *table.shells) if len(v))
        within = self.apply(data, threads)
        transforms = self.transforms.copy()
        fixed = within[..., first].mean(3)
        for shell in others:
            transforms[shell] @= register(fixed, within[..., shell].mean(3), self.voxel_size)
        return attrs.evolve(self, transforms=transforms)

    def followed_by(self, transform: np.ndarray) -> Self:
        """With the aligned series moved as a whole."""
        return attrs.evolve(self, transforms=self.transforms @ transform)

    def inverse(self) -> Self:
        """What takes an aligned series back to the places of the scan."""
        return attrs.evolve(self, transforms=np.linalg.inv(self.transforms))

    def select(self, volumes: np.ndarray) -> Self:
        """That of some of the volumes."""
        return attrs.evolve(self, transforms=self.transforms[volumes])

    def apply(self, data: np.ndarray, threads: int = 1) -> np.ndarray:
        """A finite (x, y, z, volume) series, aligned."""
        if not self.moves:
            return data
        aligned = np.array(data, np.float32, order="F")
        fill = HoleFiller(self.measured, self.slice_axis)

        def move(index: int) -> None:
            volume = aligned[..., index]
            np.copyto(volume, resampled(fill(volume), self.transforms[index]), where=self.measured)

        moving = np.flatnonzero((self.transforms != np.eye(4)).any((1, 2)))
        with numpy_workers(threads) as workers:
            list(workers.map(move, moving.tolist()))
        return aligned

    def rotate(self, table: Gradients, affine: np.ndarray) -> Gradients:
        """The gradients as the head met them (Leemans and Jones 2009)."""
        if table.bvecs is None or not self.moves:
            return table
        turns = [rotation_of(transform, self.voxel_size) for transform in self.transforms]
        along_axes = np.einsum("vi,vij->vj", table.bvecs @ fsl_to_voxel(affine), turns)
        return attrs.evolve(table, bvecs=along_axes @ fsl_to_voxel(affine))

    def covered(self) -> np.ndarray:
        """The voxels of the aligned series that every volume measured."""
        seen = self.measured.copy()
        for transform in np.unique(self.transforms, axis=0):
            seen &= moved_mask(self.measured, transform)
        return seen

    def summary(self) -> Json:
        """The most that a volume is moved, in voxels, and turned, in degrees."""
        traces = [np.trace(rotation_of(each, self.voxel_size)) for each in self.transforms]
        places = spread_over(self.measured)
        shifts = (moved(each, places, self.measured.shape) - places for each in self.transforms)
        return {
            "displacement": max(map(rms, shifts)),
            "rotation": float(np.degrees(np.arccos(min((min(traces) - 1) / 2, 1)))),
        }

    def save(self, path: PathLike) -> Path:
        """Store it for later tasks."""
        arrays = attrs.asdict(self, recurse=False)
        return write_archive(path, "alignment", arrays, {"slice_axis": arrays.pop("slice_axis")})


def load_alignment(path: PathLike) -> Alignment:
    """The inverse of `Alignment.save`."""
    arrays, description = read_archive(path, "alignment")
    return Alignment(**arrays, slice_axis=description["slice_axis"])

"""One correction of the head's motion, which every arm of an evaluation gets.

It resamples by sinc interpolation, which leaves the noise as it was. Any other would blur the raw
arm, and so denoise it.
"""

import math
from pathlib import Path
from typing import Self

import attrs
import numpy as np
from scipy import fft

from pydra_difusion.method.prepare.resampling import HoleFiller, unalign
from pydra_difusion.method.registration import moved, register, rotation_of
from pydra_difusion.scan.gradients import Gradients, fsl_to_voxel
from pydra_difusion.support.archive import read_archive, write_archive
from pydra_difusion.support.files import Json, PathLike
from pydra_difusion.support.machine import limited_threads, working

_FADE = 4  # voxels
_STRIDE = 7  # through the voxels over which a displacement is averaged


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
            order = np.argsort(_slices_first(slice_axis))
            transforms[:, :3, :3] += motion[:, order][:, :, 1 + order]
            transforms[:, :3, 3] = motion[:, order, 0]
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
        axes = _slices_first(self.slice_axis)
        aligned = np.array(data, np.float32, order="F")
        measured = self.measured.transpose(axes)
        fill = HoleFiller(measured)

        def move(index: int) -> None:
            volume = aligned[..., index].transpose(axes)
            transform = self.transforms[index][[*axes, 3]][:, [*axes, 3]]
            volume[measured] = _resampled(fill(volume), transform)[measured]

        moving = np.flatnonzero((self.transforms != np.eye(4)).any((1, 2)))
        with limited_threads(1), working(threads) as workers:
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
        shape = self.measured.shape
        places = np.argwhere(self.measured).T
        bordered = np.pad(self.measured, 1)
        for transform in np.unique(self.transforms, axis=0):
            there = moved(transform, places, shape).round().astype(int) + 1
            places = places[:, bordered.take(np.ravel_multi_index(there, bordered.shape, "clip"))]
        seen = np.zeros(shape, bool)
        seen[*places] = True
        return seen

    def summary(self) -> Json:
        """The most that a volume is moved, in voxels, and turned, in degrees."""
        traces = [np.trace(rotation_of(each, self.voxel_size)) for each in self.transforms]
        return {
            "displacement": max(map(self._displacement, self.transforms)),
            "rotation": float(np.degrees(np.arccos(min((min(traces) - 1) / 2, 1)))),
        }

    def save(self, path: PathLike) -> Path:
        """Store it for later tasks."""
        arrays = attrs.asdict(self, recurse=False)
        return write_archive(path, "alignment", arrays, {"slice_axis": arrays.pop("slice_axis")})

    def _displacement(self, transform: np.ndarray) -> float:
        places = np.argwhere(self.measured)[::_STRIDE].T
        steps = moved(transform, places, self.measured.shape) - places
        return float(np.sqrt((steps**2).sum() / max(places.shape[1], 1)))


def load_alignment(path: PathLike) -> Alignment:
    """The inverse of `Alignment.save`."""
    arrays, description = read_archive(path, "alignment")
    return Alignment(**arrays, slice_axis=description["slice_axis"])


def _slices_first(slice_axis: int) -> list[int]:
    """The image's axes in the order in which the method has them."""
    return [slice_axis, *sorted({0, 1, 2} - {slice_axis}, reverse=True)]


def _resampled(volume: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """The interpolation is periodic, so the volume is first mirrored outward, fading to zero."""
    reach = abs(transform[:3] - np.eye(3, 4)) @ np.r_[np.array(volume.shape) / 2, 1]
    margins = []
    for size, far in zip(volume.shape, reach.clip(max=volume.shape), strict=True):
        least = math.ceil(far) + _FADE
        fast = (
            n for n in range(least, 2 * least) if fft.next_fast_len(size + 2 * n) == size + 2 * n
        )
        margins.append(next(fast, least))
    padded = np.pad(volume, [(n, n) for n in margins], "symmetric")
    fade = np.sin(np.pi / 2 * np.arange(_FADE) / _FADE)[:, None, None] ** 2
    for axis in range(3):
        along = padded.swapaxes(0, axis)
        along[:_FADE] *= fade
        along[-_FADE:] *= fade[::-1]
    moved_back = unalign(padded, _as_shears(np.linalg.inv(transform)))
    return moved_back[tuple(slice(n, -n) for n in margins)]


def _as_shears(transform: np.ndarray) -> np.ndarray:
    """`transform` as the method states a motion, which it carries out one axis at a time."""
    motion = np.zeros((3, 4))
    for axis in reversed(range(3)):
        step = np.eye(4)
        step[axis] = transform[axis]
        motion[axis] = np.roll((step - np.eye(4))[axis], 1)
        transform = transform @ np.linalg.inv(step)
    return motion

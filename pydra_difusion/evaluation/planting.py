"""Faint lesions to plant in a scan's white matter, whose size and place are known."""

from pathlib import Path

import attrs
import numpy as np
from scipy import ndimage

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.crossings import beyond_tensor
from pydra_difusion.evaluation.metrics import KINDS
from pydra_difusion.support.archive import read_archive, write_archive
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import PathLike

#: The most cubes of each side, in the order in which they are placed.
SIDES = {3: 120, 2: 210, 1: 900}
_SHARE_OF_ROOM = {3: 0.3, 2: 0.4, 1: 1.0}  # of the white matter that is still free
_GAP = 2  # voxels between lesions
_GUIDE_BLUR = 0.8  # voxels
_MAX_DIFFUSIVITY = 1.2e-3  # mm²/s; above it a voxel is partly CSF
_TURN = np.radians(12)
Axes = tuple[np.ndarray, np.ndarray]  # falling eigenvalues, and eigenvectors in columns


def _more_diffusivity(values: np.ndarray, vectors: np.ndarray) -> Axes:
    return 1.12 * values, vectors


def _less_anisotropy(values: np.ndarray, vectors: np.ndarray) -> Axes:
    return values - (values - values.mean(1, keepdims=True)) / 4, vectors


def _turned(values: np.ndarray, vectors: np.ndarray) -> Axes:
    cos, sin = np.cos(_TURN), np.sin(_TURN)
    return values, vectors @ [[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]


def _across(values: np.ndarray, vectors: np.ndarray) -> Axes:
    return values[:, [1, 0, 2]], vectors


_CHANGES = (_more_diffusivity, _less_anisotropy, _turned, _across)  # KINDS, and then a crossing
#: The kind of a cube in which a quarter of the fibres cross the rest. Only the widest have it.
CROSSING = len(KINDS)


@attrs.frozen(eq=False)
class Lesions:
    """Each array has a row for each changed voxel."""

    places: np.ndarray  # (voxel, axis)
    lesion: np.ndarray  # the number of the cube that it belongs to
    side: np.ndarray  # of that cube
    kind: np.ndarray  # its place in KINDS, or CROSSING
    change: np.ndarray  # (voxel, volume): what is added to the signal

    def as_series(self, shape: tuple[int, ...]) -> np.ndarray:
        """The change, on the scan's grid."""
        series = np.zeros(shape, np.float32, order="F")
        series[*self.places.T] = self.change
        return series

    def save(self, path: PathLike) -> Path:
        """Store them for later tasks."""
        return write_archive(path, "lesions", attrs.asdict(self, recurse=False), {})


def load_lesions(path: PathLike) -> Lesions:
    """The inverse of `Lesions.save`."""
    return Lesions(**read_archive(path, "lesions")[0])


def make_lesions(
    data: np.ndarray, acquisition: Acquisition, white: np.ndarray, seed: int = 0
) -> Lesions:
    """Cubes of each side and kind in the mask `white` of an aligned series.

    Each change is that of the tensor of the voxels around, so it owes little to a voxel's noise.
    """
    guide = surroundings(data, white)
    fit = acquisition.fit_tensor(guide)
    room = np.zeros_like(white)
    room[white] = fit.md < _MAX_DIFFUSIVITY
    cubes = _place_cubes(room, np.random.default_rng(seed))
    if not cubes:
        raise UnavailableError("The scan has no white matter in which to plant lesions.")
    places = np.concatenate(cubes)
    sizes = np.array([len(cube) for cube in cubes])
    lesion = np.repeat(np.arange(len(cubes)), sizes)
    kind = lesion % np.where(sizes[lesion] == max(SIDES) ** 3, len(_CHANGES), len(KINDS))
    rows = np.searchsorted(np.flatnonzero(white), np.ravel_multi_index(places.T, white.shape))

    table, axes = acquisition.gtab(np.arange(data.shape[3])), (fit.evals[rows], fit.evecs[rows])

    def decay(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        along = np.einsum("vi,vgi->vg", values, (table.bvecs @ vectors) ** 2)
        return np.exp(-table.bvals * along)

    changed = np.choose(kind[:, None], [decay(*change(*axes)) for change in _CHANGES])
    at_b0 = guide[rows][:, acquisition.table.b0].mean(1, keepdims=True)
    change = (at_b0 * (changed - decay(*axes))).astype(np.float32)
    change[kind == CROSSING] = beyond_tensor(change[kind == CROSSING] / 4, acquisition)
    return Lesions(places, lesion, np.cbrt(sizes).round().astype(int)[lesion], kind, change)


def planted(data: np.ndarray, change: np.ndarray, slice_axis: int = 2) -> np.ndarray:
    """A series with `change` added to what was measured. A magnitude stays one."""
    change = change * (data != 0)
    if np.iscomplexobj(data):
        in_plane = [axis != slice_axis for axis in range(3)]
        smooth = ndimage.gaussian_filter(np.nan_to_num(data), [*map(float, in_plane), 0])
        return data + change * np.exp(1j * np.angle(smooth))
    return data + change if (data < 0).any() else abs(data + change)


def surroundings(data: np.ndarray, where: np.ndarray) -> np.ndarray:
    """The (voxel, volume) weighted mean of each voxel's neighbours."""
    offsets = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    offsets = offsets[offsets.any(1)]
    weights = np.exp(-(offsets**2).sum(1) / (2 * _GUIDE_BLUR**2))
    places, last = np.argwhere(where), np.array(where.shape) - 1
    total = np.zeros((len(places), data.shape[3]), np.float32)
    for offset, weight in zip(offsets, weights / weights.sum(), strict=True):
        total += weight * data[*(places + offset).clip(0, last).T]
    return total


def _place_cubes(room: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """The (voxel, axis) indices of each cube. The larger ones leave room for the smaller."""
    free, cubes = room.copy(), list[np.ndarray]()
    for side, most in SIDES.items():
        inside, first = np.indices((side,) * 3).reshape(3, -1).T, len(cubes)
        allowance = _SHARE_OF_ROOM[side] * free.sum()
        for corner in rng.permutation(np.argwhere(free)).tolist():
            if len(cubes) - first == most or allowance <= 0:
                break
            if free[tuple(slice(at, at + side) for at in corner)].sum() == side**3:
                cubes.append(corner + inside)
                around = free[tuple(slice(max(at - _GAP, 0), at + side + _GAP) for at in corner)]
                allowance -= around.sum()
                around[...] = False
    return cubes

"""Faint lesions to plant in a scan's white matter, whose size and place are known."""

from pathlib import Path

import attrs
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from pydra_difusion.evaluation.acquisition import Acquisition, unmask
from pydra_difusion.evaluation.alignment import Alignment
from pydra_difusion.evaluation.crossings import beyond_tensor
from pydra_difusion.evaluation.metrics import KINDS
from pydra_difusion.evaluation.regions import Regions, Voxels
from pydra_difusion.evaluation.series import finite_magnitude
from pydra_difusion.support.archive import read_archive, write_archive
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import PathLike

#: The most cubes of each side, in the order in which they are placed.
SIDES = {3: 120, 2: 210, 1: 900}
_MAX_SHARE = {3: 0.3, 2: 0.4, 1: 1.0}  # of the white matter that is still free
_GAP = 2  # voxels between lesions
_NEIGHBOUR_SIGMA = 0.8  # voxels
_MAX_DIFFUSIVITY = 1.2e-3  # mm²/s; above it a voxel is partly CSF
_ROTATION = Rotation.from_euler("z", 12, degrees=True).as_matrix()
#: The kind of a cube in which a quarter of the fibres cross the rest. Only the widest have it.
CROSSING = len(KINDS)


@attrs.frozen(eq=False)
class Lesions:
    """Planted cubes. Each array has a row for each changed voxel."""

    places: np.ndarray  # (voxel, axis)
    lesion: np.ndarray  # the number of the cube that it belongs to
    side: np.ndarray  # of that cube
    kind: np.ndarray  # its index in KINDS, or CROSSING
    change: np.ndarray  # (voxel, volume): what is added to the signal

    @property
    def voxels(self) -> Voxels:
        """Their `places`, as an index."""
        return tuple(self.places.T)

    def as_series(self, shape: tuple[int, ...]) -> np.ndarray:
        """The change as an (x, y, z, volume) series."""
        series = np.zeros(shape, np.float32, order="F")
        series[self.voxels] = self.change
        return series

    def save(self, path: PathLike) -> Path:
        """Store them for later tasks."""
        return write_archive(path, "lesions", attrs.asdict(self, recurse=False), {})


def load_lesions(path: PathLike) -> Lesions:
    """Load what `Lesions.save` stored."""
    return Lesions(**read_archive(path, "lesions")[0])


def plant_lesions(
    data: np.ndarray,
    aligned: np.ndarray,
    alignment: Alignment,
    acquisition: Acquisition,
    regions: Regions,
    seed: int,
) -> tuple[np.ndarray, Lesions]:
    """Return the raw `data` with lesions, and those as they show once it is aligned.

    They are placed in its `aligned` magnitude, so that they move with the head.
    """
    threads = acquisition.threads
    lesions = make_lesions(aligned, acquisition, regions["white_matter"], seed)
    change = alignment.inverse().apply(lesions.as_series(data.shape), threads)
    changed = planted(data, change, alignment.slice_axis)
    shown = alignment.apply(finite_magnitude(changed), threads)[lesions.voxels]
    return changed, attrs.evolve(lesions, change=shown - aligned[lesions.voxels])


def make_lesions(
    data: np.ndarray, acquisition: Acquisition, white: np.ndarray, seed: int = 0
) -> Lesions:
    """Plant cubes of each side and kind in the mask `white` of an aligned series.

    Each change is that of the tensor of the voxels around, so it owes little to a voxel's noise.
    """
    smooth = surroundings(data, white.nonzero())
    fit = acquisition.fit_tensor(smooth)
    eligible = unmask(fit.md < _MAX_DIFFUSIVITY, white, bool)
    cubes = _place_cubes(eligible, np.random.default_rng(seed))
    if not cubes:
        raise UnavailableError("The scan has no white matter in which to plant lesions.")
    places = np.concatenate(cubes)
    sizes = np.array([len(cube) for cube in cubes])
    lesion = np.repeat(np.arange(len(cubes)), sizes)
    kind = lesion % np.where(sizes[lesion] == max(SIDES) ** 3, CROSSING + 1, CROSSING)
    rows = np.searchsorted(np.flatnonzero(white), np.ravel_multi_index(places.T, white.shape))

    table = acquisition.gtab(np.arange(data.shape[3]))

    def decay(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        along = np.einsum("vi,vgi->vg", values, (table.bvecs @ vectors) ** 2)
        return np.exp(-table.bvals * along)

    evals, evecs = fit.evals[rows], fit.evecs[rows]
    by_kind = [
        decay(1.12 * evals, evecs),  # more diffusivity
        decay(evals - (evals - evals.mean(1, keepdims=True)) / 4, evecs),  # less anisotropy
        decay(evals, evecs @ _ROTATION),  # another direction
        decay(evals[:, [1, 0, 2]], evecs),  # fibres that cross
    ]
    changed = np.choose(kind[:, None], by_kind)
    at_b0 = smooth[rows][:, acquisition.table.b0].mean(1, keepdims=True)
    change = (at_b0 * (changed - decay(evals, evecs))).astype(np.float32)
    change[kind == CROSSING] = beyond_tensor(change[kind == CROSSING] / 4, acquisition)
    return Lesions(places, lesion, np.cbrt(sizes).round().astype(int)[lesion], kind, change)


def planted(data: np.ndarray, change: np.ndarray, slice_axis: int = 2) -> np.ndarray:
    """Add `change` to the measured voxels of a series. A magnitude stays non-negative."""
    change = change * (data != 0)
    if np.iscomplexobj(data):
        in_plane = [axis != slice_axis for axis in range(3)]
        smooth = ndimage.gaussian_filter(np.nan_to_num(data), [*map(float, in_plane), 0])
        return data + change * np.exp(1j * np.angle(smooth))
    return data + change if (data < 0).any() else abs(data + change)


def surroundings(data: np.ndarray, voxels: Voxels) -> np.ndarray:
    """The (voxel, volume) weighted mean of each voxel's neighbours."""
    offsets = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    offsets = offsets[offsets.any(1)]
    weights = np.exp(-(offsets**2).sum(1) / (2 * _NEIGHBOUR_SIGMA**2))
    places = np.transpose(voxels)
    last = np.array(data.shape[:3]) - 1
    total = np.zeros((len(places), data.shape[3]), np.float32)
    for offset, weight in zip(offsets, weights / weights.sum(), strict=True):
        total += weight * data[*(places + offset).clip(0, last).T]
    return total


def _place_cubes(eligible: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Choose the (voxel, axis) indices of each cube. The larger leave room for the smaller."""
    free = eligible.copy()
    cubes = list[np.ndarray]()
    for side, max_count in SIDES.items():
        inside = np.indices((side,) * 3).reshape(3, -1).T
        first = len(cubes)
        allowance = _MAX_SHARE[side] * free.sum()
        for corner in rng.permutation(np.argwhere(free)).tolist():
            if len(cubes) - first == max_count or allowance <= 0:
                break
            if free[tuple(slice(at, at + side) for at in corner)].sum() == side**3:
                cubes.append(corner + inside)
                around = free[tuple(slice(max(at - _GAP, 0), at + side + _GAP) for at in corner)]
                allowance -= around.sum()
                around[...] = False
    return cubes

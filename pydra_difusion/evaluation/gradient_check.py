"""Testing a gradient table against the anatomy: fibres must run on where they point.

A table that is mirrored, or has its axes swapped, turns every tensor against its own tract. So
each of the 24 ways to read the table is scored by how well a voxel's direction agrees with those
a short way along it.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.regions import Regions
from pydra_difusion.scan.gradients import fsl_to_voxel, fsl_to_world
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json

_AS_GIVEN = "x, y, z"
_STEP = 0.1  # of the brain's length, so that it leaves a tract that it does not follow
_MIN_VOXELS = 100
_MAX_VOXELS = 8000
#: By how much another reading must be the more coherent. In a straight bundle, such as the cord,
#: several are equally good; and a swap that keeps fibres in a wide sheet can gain a tenth by luck.
_MIN_FLIP_GAIN = 0.03
_MIN_SWAP_GAIN = 0.18
_STANDARD_ERRORS = 4
_OTHER_CONVENTION = {
    "fsl": "If it is along the image's own axes, as in DIPY's examples, give --bvec-axes image",
    "image": "If it follows FSL's rule, give --bvec-axes fsl",
}


def check_table(
    data: np.ndarray, acquisition: Acquisition, regions: Regions, bvec_axes: str = "fsl"
) -> Json:
    """Score the fibre coherence of the table as given and at its best, and warn if they differ.

    `bvec_axes` is how the table was read from its file, which the warning's advice depends on.
    """
    white = regions["white_matter"]
    if white.sum() < _MIN_VOXELS:
        raise UnavailableError("There is too little white matter to test the gradient table.")
    length = (np.ptp(np.argwhere(regions["brain"]), axis=0) * acquisition.voxel_size).max()
    scores = dict(_coherences(data, acquisition, white, _STEP * length))
    ranked = sorted(scores, key=lambda reading: -scores[reading].mean())
    best = next(filter(_keeps_order, ranked))
    if _is_more_coherent(scores[ranked[0]], scores[best], _MIN_SWAP_GAIN):
        best = ranked[0]
    elif not _is_more_coherent(scores[best], scores[_AS_GIVEN], _MIN_FLIP_GAIN):
        best = _AS_GIVEN
    return {
        "coherence": float(scores[_AS_GIVEN].mean()),
        "best_coherence": float(scores[best].mean()),
        "best_reading": best,
        "warning": None if best == _AS_GIVEN else _warning(best, acquisition, bvec_axes),
    }


def _keeps_order(reading: str) -> bool:
    return reading.replace("-", "") == _AS_GIVEN


def _is_more_coherent(one: np.ndarray, other: np.ndarray, share: float) -> bool:
    gain = one - other
    by_chance = _STANDARD_ERRORS * gain.std() / np.sqrt(len(gain))
    return bool(gain.mean() > max(share * other.mean(), by_chance))


def _readings() -> Iterator[tuple[str, np.ndarray]]:
    """Yield each permutation of the axes with at most one flip. Flipping all changes nothing."""
    for order, negated in itertools.product(itertools.permutations(range(3)), (None, 0, 1, 2)):
        signs = [-1 if axis == negated else 1 for axis in order]
        name = ", ".join("-" * (axis == negated) + "xyz"[axis] for axis in order)
        yield name, np.diag(signs) @ np.eye(3)[list(order)]


def _coherences(
    data: np.ndarray, acquisition: Acquisition, white: np.ndarray, millimetres: float
) -> Iterator[tuple[str, np.ndarray]]:
    """For each reading, each voxel's squared cosine with the fibres ahead or behind, by FA².

    The better of the two ends counts, so that the end of a tract is no fault.
    """
    fit = acquisition.fit_tensor(data[white])
    directions = np.nan_to_num(fit.evecs[:, :, 0]) @ fsl_to_world(acquisition.affine)
    dyads = np.einsum("vi,vj->ijv", directions, directions).reshape(9, -1)
    dyads *= np.nan_to_num(fit.fa) ** 2
    field = np.zeros((9, *white.shape), np.float32)
    field[:, white] = dyads

    sample = slice(None, None, -(-len(directions) // _MAX_VOXELS))
    voxels = np.argwhere(white)[sample]
    directions = directions[sample]
    dyads = dyads[:, sample]
    stride = millimetres / acquisition.voxel_size
    for name, reading in _readings():
        step = directions @ (fsl_to_voxel(acquisition.affine) @ reading).T * stride
        ends = np.stack([(voxels + step).T, (voxels - step).T], 1)
        neighbours = [
            ndimage.map_coordinates(part, ends, order=1, mode="nearest") for part in field
        ]
        yield name, (neighbours * dyads[:, None]).sum(0).max(0)


def _warning(reading: str, acquisition: Acquisition, bvec_axes: str) -> str:
    fault = "mirrored" if _keeps_order(reading) else "swapped"
    hint = "Correct the bvec file"
    if reading == "-x, y, z" and np.linalg.det(acquisition.affine) > 0:
        hint = _OTHER_CONVENTION[bvec_axes]
    return (
        f"The gradient table looks {fault}: the fibres follow the anatomy better when its rows "
        f"are read as ({reading}). If so, tractography and fibre directions are wrong for the raw "
        f"scan and for every denoiser. {hint}."
    )

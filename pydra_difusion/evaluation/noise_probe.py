"""The noise that a denoiser lets through, from two reruns with noise added and taken away.

What the two results differ by is all noise: the anatomy, and any bias, is the same in both.
"""

import math

import attrs
import numpy as np

from pydra_difusion.evaluation.acquisition import unmask
from pydra_difusion.evaluation.regions import Regions
from pydra_difusion.method.noise.model import Noise
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.trust.probe import noise_field
from pydra_difusion.support.files import Json

#: The added noise, over the scan's own. With much less, MP-PCA's jumps from rank to rank pass for
#: noise; with more, the scan is too unlike itself. Checked against a real repeat, and on phantoms.
STEP = 0.7


def noisier_pair(
    data: np.ndarray, scan: PreparedScan, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Add one draw of noise like the `scan`'s own to its `data`, and subtract it from them."""
    stack = scan.stack
    noise = scan.noise
    is_complex = np.iscomplexobj(data)
    added = np.zeros_like(data)
    unit = STEP * stack.valid * (noise.sigma if is_complex else noise.magnitude_std)
    for channel, factor in enumerate((1, 1j) if is_complex else (1,)):
        field = noise_field(scan, [seed, 7, channel], remembered=3)
        for index, of_slice in enumerate(unit):
            stack.from_image(added)[stack.volumes, index] += (
                factor * of_slice * scan.levels * field(index)
            )
    # A volume that was computed from others would no longer be, and would pass for a measurement.
    data = np.where(np.isin(np.arange(data.shape[3]), stack.volumes), data, 0)
    plus = data + added
    minus = data - added
    return (plus, minus) if is_complex or stack.signed else (abs(plus), abs(minus))


def raised(noise: Noise) -> Noise:
    """The noise model of either scan of a `noisier_pair`."""
    higher = {
        name: math.hypot(1, STEP) * getattr(noise, name) for name in ("sigma", "magnitude_std")
    }
    return attrs.evolve(
        noise, **higher, of_magnitude=noise.of_magnitude and raised(noise.of_magnitude)
    )


def noise_region(regions: Regions) -> str:
    """The name of the region in which the noise that is left is measured."""
    return "white_matter" if "white_matter" in regions.masks else "brain"


def left(output: np.ndarray, added: np.ndarray, where: np.ndarray) -> Json:
    """The relative variance and the spatial correlation of the noise in an arm's `output`.

    That and the noise that was `added` are (voxel, volume), in the mask `where`.
    """
    correlation = neighbour_correlations(output, where)
    return {"variance": share_left(output, added), "correlation": correlation}


def removed(residual: np.ndarray, added: np.ndarray, where: np.ndarray) -> Json:
    """The same statistics of an arm's `residual`, which needs no rerun but may hold signal."""
    return left(residual, added / (2 * STEP), where)


def share_left(output: np.ndarray, added: np.ndarray) -> float:
    """The variance of the noise in the `output`, over that of the noise that was `added`."""
    before, after = (np.square(noise, dtype=float).sum() for noise in (added, output))
    return float(after / before) if before else 1.0


def neighbour_correlations(noise: np.ndarray, where: np.ndarray) -> dict[str, float]:
    """The correlation of (voxel, volume) `noise` in a mask with the next voxel along each axis."""
    rows = unmask(np.arange(len(noise)), where, int)
    found = {}
    for axis, name in enumerate("ijk"):
        mask, row = np.moveaxis(where, axis, 0), np.moveaxis(rows, axis, 0)
        pairs = mask[1:] & mask[:-1]
        first, second = (noise[part[pairs]].astype(float).ravel() for part in (row[1:], row[:-1]))
        if size := np.linalg.norm(first) * np.linalg.norm(second):
            found[name] = float(first @ second / size)
    return found

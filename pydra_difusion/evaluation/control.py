"""The controls of an evaluation: a blur that leaves as much noise as ours, and a harmonic fit."""

import numpy as np
from scipy import ndimage, optimize

from pydra_difusion.evaluation.noise_probe import share_left
from pydra_difusion.method.trust.worth import monomials
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.support.machine import working

_MAX_WIDTH = 4.0  # voxels
_VOLUMES = 3  # on which the width is found


def harmonic_fit(data: np.ndarray, table: Gradients | None) -> np.ndarray:
    """(..., volume) `data` with each shell replaced by its spherical harmonics up to order 2.

    That removes most of the noise, but only what a tensor fit ignores anyway.
    """
    fitted = data.copy(order="K")
    if table and table.bvecs is not None:
        for shell in table.shells:
            basis = monomials(table.bvecs[shell], 2)
            projection = np.linalg.pinv(basis) @ basis
            fitted[..., shell] = data[..., shell] @ projection.astype(data.dtype)
    return fitted


def blur(data: np.ndarray, width: float, voxel_size: np.ndarray, threads: int = 1) -> np.ndarray:
    """Each volume under a Gaussian whose standard deviation is `width` millimetres."""
    blurred = np.empty_like(data, order="F")

    def of_volume(index: int) -> None:
        ndimage.gaussian_filter(data[..., index], width / voxel_size, output=blurred[..., index])

    with working(threads) as workers:
        list(workers.map(of_volume, range(data.shape[3])))
    return blurred


def matching_width(
    noise: np.ndarray, left: float, where: np.ndarray, voxel_size: np.ndarray
) -> float:
    """The width of the blur that leaves the share `left` of a series of `noise`, in a mask."""
    some, widest = noise[..., :: -(-noise.shape[3] // _VOLUMES)], _MAX_WIDTH * voxel_size.min()

    def excess(width: float) -> float:
        return share_left(blur(some, width, voxel_size), some, where) - left

    if left >= 1:
        return 0.0
    if excess(widest) > 0:
        return float(widest)
    return float(optimize.brentq(excess, 0, widest, rtol=1e-3))

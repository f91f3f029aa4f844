"""The controls of an evaluation: a blur that leaves as much noise as ours, and a harmonic fit."""

import math

import numpy as np
from scipy import ndimage, optimize

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.noise_probe import noise_region, share_left
from pydra_difusion.evaluation.regions import Regions
from pydra_difusion.method.trust.worth import monomials
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.support.machine import working

_MAX_WIDTH = 4.0  # voxels
_MATCHED_VOLUMES = 3  # on which the width is found


def harmonic_fit(data: np.ndarray, table: Gradients | None) -> np.ndarray:
    """Replace each shell of (..., volume) `data` by its spherical harmonics up to order 2.

    That removes most of the noise, but only what a tensor fit ignores anyway.
    """
    projection = np.eye(data.shape[-1], dtype=data.dtype)
    if table and table.bvecs is not None:
        for shell in table.shells:
            basis = monomials(table.bvecs[shell], 2)
            projection[np.ix_(shell, shell)] = np.linalg.pinv(basis) @ basis
    return np.tensordot(projection, data.T, 1).T


def blur(data: np.ndarray, width: float, voxel_size: np.ndarray, threads: int = 1) -> np.ndarray:
    """Smooth each volume with a Gaussian whose standard deviation is `width` millimetres."""
    blurred = np.empty_like(data, order="F")

    def blur_volume(index: int) -> None:
        ndimage.gaussian_filter(data[..., index], width / voxel_size, output=blurred[..., index])

    with working(threads) as workers:
        list(workers.map(blur_volume, range(data.shape[3])))
    return blurred


def width_to_match(
    added: np.ndarray, passed: np.ndarray, acquisition: Acquisition, regions: Regions
) -> float:
    """Find the blur, in mm, that leaves as much of the series `added` as a denoiser `passed`."""
    if (where := regions.masks.get(noise_region(regions))) is None:
        return 0.0
    volumes = acquisition.weighted_or_all
    left = share_left(passed[where][:, volumes], added[where][:, volumes])
    return matching_width(added[..., volumes], left, where, acquisition.voxel_size)


def matching_width(
    noise: np.ndarray, left: float, where: np.ndarray, voxel_size: np.ndarray
) -> float:
    """Find the blur, in mm, that leaves the share `left` of the variance of `noise` in a mask."""
    sample = noise[..., :: math.ceil(noise.shape[3] / _MATCHED_VOLUMES)]
    widest = _MAX_WIDTH * voxel_size.min()

    def excess(width: float) -> float:
        return share_left(blur(sample, width, voxel_size)[where], sample[where]) - left

    if left >= 1:
        return 0.0
    if excess(widest) > 0:
        return float(widest)
    return float(optimize.brentq(excess, 0, widest, rtol=1e-3))

"""Constrained spherical deconvolution (Tournier et al. 2007) of many voxels at once.

It gives what DIPY's model gives, which fits one voxel at a time in Python.
"""

from functools import partial

import numpy as np
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel

from pydra_difusion.support.machine import limited_threads, working

_VOXELS_PER_BATCH = 512
_SMOOTH = 15  # the harmonics up to order 4, from which the first constraints are taken
_RIDGE = 1e-5  # for more harmonics than directions


def deconvolve(
    model: ConstrainedSphericalDeconvModel, signals: np.ndarray, threads: int = 1
) -> np.ndarray:
    """The (voxel, harmonic) fibre orientation distributions of (voxel, volume) `signals`."""
    weighted = signals[:, ~model.gtab.b0s_mask].astype(float)
    batches = np.array_split(weighted, len(weighted) // _VOXELS_PER_BATCH + 1)
    with limited_threads(1), working(threads) as workers:
        fit = partial(_deconvolve, model, *_penalties(model.B_reg))
        return np.concatenate(list(workers.map(fit, batches)))


def _penalties(sphere: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outer product of each direction's harmonics, as two thin factors.

    A product of harmonics is one of twice their order, and there are few of those.
    """
    products = (sphere[:, :, None] * sphere[:, None]).reshape(len(sphere), -1)
    left, sizes, right = np.linalg.svd(products, full_matrices=False)
    kept = sizes > 1e-12 * sizes[0]
    return left[:, kept] * sizes[kept], right[kept]


def _deconvolve(
    model: ConstrainedSphericalDeconvModel,
    left: np.ndarray,
    right: np.ndarray,
    weighted: np.ndarray,
) -> np.ndarray:
    convolution, sphere = model.B_dwi * model.R.diagonal(), model.B_reg
    normal, size = convolution.T @ convolution, sphere.shape[1]
    if np.linalg.matrix_rank(convolution) < size:
        normal = normal + _RIDGE * np.eye(size)
    projected = weighted @ convolution
    harmonics = np.linalg.solve(normal, projected.T).T
    least = model.tau * sphere[0, 0] * harmonics[:, :1]
    penalised = harmonics[:, :_SMOOTH] @ sphere[:, :_SMOOTH].T < least
    penalised |= ~penalised.any(1, keepdims=True) & (harmonics @ sphere.T < least)

    # Each round pulls the small lobes to zero, until a voxel's set of them stays the same.
    moving = np.flatnonzero(penalised.any(1))
    for _ in range(model.convergence):
        if not len(moving):
            break
        matrices = (penalised[moving].astype(float) @ left @ right).reshape(-1, size, size)
        matrices += normal
        harmonics[moving] = np.linalg.solve(matrices, projected[moving, :, None])[..., 0]
        before, penalised[moving] = penalised[moving], harmonics[moving] @ sphere.T < least[moving]
        moving = moving[(before != penalised[moving]).any(1)]
    return harmonics

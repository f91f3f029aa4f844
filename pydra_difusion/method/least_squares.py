"""Weighted least squares on the logarithm of a diffusion signal, in many voxels at once."""

import numpy as np


def weighted_least_squares(design: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Return the (voxel, coefficient) fit of positive (voxel, volume) `signals`.

    It is DIPY's WLS fit, solved by normal equations. DIPY takes a pseudo-inverse in every voxel.
    """
    # In an orthonormal basis of the design's columns, the equations are well conditioned.
    basis, singular, axes = np.linalg.svd(design, full_matrices=False)
    rank = int((singular > 1e-12 * singular[0]).sum())
    basis = basis[:, :rank]
    logs = np.log(signals, dtype=float)
    weights = np.exp(2 * logs @ basis @ basis.T)
    normal = weights @ (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    found = np.linalg.solve(normal.reshape(-1, rank, rank), ((weights * logs) @ basis)[..., None])
    return found[..., 0] / singular[:rank] @ axes[:rank]

"""Weighted least squares on the logarithm of a diffusion signal, in many voxels at once."""

import numpy as np

_MIN_PIVOT = 1e-14  # of its diagonal element: what rounding leaves of a singular matrix


def weighted_least_squares(design: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Return the (voxel, coefficient) fit of positive (voxel, volume) `signals`.

    It is DIPY's WLS fit, solved by normal equations. DIPY takes a pseudo-inverse in every voxel.
    """
    # In an orthonormal basis of the design's columns, the equations are well conditioned.
    basis, singular, axes = np.linalg.svd(design, full_matrices=False)
    rank = int((singular > 1e-12 * singular[0]).sum())
    basis = basis[:, :rank]
    logs = np.log(signals.T, dtype=float)
    weights = np.exp(2 * basis @ (basis.T @ logs))
    normal = (basis.T[:, None] * basis.T).reshape(rank**2, -1) @ weights
    found = solve_positive(normal.reshape(rank, rank, -1), basis.T @ (weights * logs))
    return found.T / singular[:rank] @ axes[:rank]


def solve_positive(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve positive definite (row, column, voxel) `matrices` for the (row, voxel) `right` sides.

    Both are overwritten. Cholesky's method runs on all voxels at once, where LAPACK would take one
    small matrix at a time.
    """
    for row in range(len(right)):
        least = _MIN_PIVOT * matrices[row, row] + np.finfo(float).tiny
        above = matrices[:row, row]
        matrices[row, row:] -= np.einsum("kv,kcv->cv", above, matrices[:row, row:])
        right[row] -= np.einsum("kv,kv->v", above, right[:row])
        matrices[row, row] = np.sqrt(np.maximum(matrices[row, row], least))
        matrices[row, row + 1 :] /= matrices[row, row]
        right[row] /= matrices[row, row]
    for row in reversed(range(len(right))):
        right[row] -= np.einsum("kv,kv->v", matrices[row, row + 1 :], right[row + 1 :])
        right[row] /= matrices[row, row]
    return right

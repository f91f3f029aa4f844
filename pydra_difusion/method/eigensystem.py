"""The eigenvalues and eigenvectors of many diffusion tensors, in closed form.

LAPACK takes one tensor at a time, and then costs more than the fit that gave them.
"""

import numpy as np

#: Any vector would do. An eigenvector that is perpendicular to it is left to LAPACK.
_ARBITRARY = np.array([0.41, 0.57, 0.71])
#: Of an eigenvector before it is normalised. Above this, its error is under 1e-6 radians.
_MIN_LENGTH = 1e-4
_TINY = 1e-100
_MIN_ANISOTROPY = 1e-4  # below it, rounding leaves the deviatoric part with a trace


def eigensystem(tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Decompose symmetric (3, 3, voxel) `tensors`.

    Return the (3, voxel) eigenvalues, largest first, and the (3, axis, voxel) eigenvectors.
    """
    mean = np.trace(tensors) / 3
    deviatoric = tensors - mean * np.eye(3)[..., None]
    scale = np.sqrt(np.einsum("ijv,ijv->v", deviatoric, deviatoric) / 6).clip(_TINY)
    unit = deviatoric / scale
    square = np.einsum("ijv,jkv->ikv", unit, unit)

    # The characteristic polynomial of `unit` is λ³ − 3λ − det, which Viète's formula solves.
    determinant = np.einsum("ijv,ijv->v", square, unit) / 3
    angle = np.arccos((determinant / 2).clip(-1, 1))
    roots = 2 * np.cos((angle - 2 * np.pi * np.arange(3)[:, None]) / 3)
    values = mean + scale * roots

    # That polynomial, divided by one root's factor, projects onto that root's eigenvector.
    root = roots[:, None]
    vectors = _ARBITRARY @ square + root * (_ARBITRARY @ unit) + (root**2 - 3) * _ARBITRARY[:, None]
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    vectors /= lengths.clip(_MIN_LENGTH)

    degenerate = (lengths.min((0, 1)) < _MIN_LENGTH) | (
        scale <= _MIN_ANISOTROPY * abs(mean) + _TINY
    )
    ascending, columns = np.linalg.eigh(tensors[..., degenerate].T)
    values[:, degenerate] = ascending.T[::-1]
    vectors[..., degenerate] = columns.T[::-1]
    return values, vectors

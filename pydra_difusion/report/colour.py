"""FA, MD and colour FA for display, by ordinary least squares, one volume at a time.

The series need not fit in memory, and DIPY is not loaded. Measured maps use the weighted fit.
"""

import numpy as np

from pydra_difusion.report.views import Viewpoint, Volumes
from pydra_difusion.scan.formats.image import spans_space
from pydra_difusion.scan.gradients import fsl_to_world

_UNKNOWNS = 7  # six elements of the tensor, and the logarithm of the unweighted signal
_MAX_B = 1300  # s/mm², above which the tensor model holds less well
_IDENTITY = np.eye(3, dtype=np.float32)[..., None]


def display_maps(view: Viewpoint, series: Volumes) -> dict[str, np.ndarray]:
    """The tissue's (x, y, z) "fa" and "md", in µm²/ms, and its (x, y, z, 3) "colour_fa".

    There are none if the gradients determine no tensor.
    """
    if (solver := _tensor_solver(view)) is None:
        return {}
    min_signal = 1e-3 * view.robust_max or 1
    tensors = np.zeros((3, 3, view.tissue.sum()), np.float32)
    for weights, volume in zip(solver, series, strict=True):
        signal = volume.T[view.tissue.T]  # in the order of memory
        tensors += weights * np.log(np.maximum(signal / min_signal, 1))
    md = tensors.trace() / 3
    deviatoric = tensors - md * _IDENTITY
    anisotropy, size = np.linalg.norm([deviatoric, tensors], axis=(1, 2))
    fa = np.minimum(1.5**0.5 * anisotropy / (size + 1e-6), 1)
    # Repeated squaring leaves the principal eigenvector's dyad, far quicker than `eigh`.
    dyad = deviatoric / (anisotropy + 1e-6) + _IDENTITY
    for _ in range(7):
        dyad = np.einsum("ijv,jkv->ikv", dyad, dyad)
    maps = np.zeros((5, *view.tissue.T.shape), np.float32)
    maps[:, view.tissue.T] = [fa, md, *fa * np.sqrt(dyad.diagonal().T / dyad.trace())]
    return {"fa": maps[0].T, "md": maps[1].T, "colour_fa": maps[2:].T}


def _tensor_solver(view: Viewpoint) -> np.ndarray | None:
    """The (volume, 3, 3, 1) weight of each log signal in the tensor, in scanner axes.

    It uses the b0s and the lowest shells that determine a tensor.
    """
    table = view.gradients
    if not (table and table.b0.any() and spans_space(view.image.affine)) or table.bvecs is None:
        return None
    directions = table.bvecs @ fsl_to_world(view.image.affine).T
    b_matrix = np.einsum("v,vi,vj->vij", table.bvals / 1000, directions, directions)  # ms/µm²
    design = np.c_[-b_matrix.reshape(-1, 9), np.ones(len(b_matrix))]
    for shell in table.shells:
        used = table.b0 | (table.weighted & (table.bvals <= max(_MAX_B, *table.bvals[shell])))
        if np.linalg.matrix_rank(design[used], tol=1e-3) == _UNKNOWNS:
            solver = np.linalg.pinv(design * used[:, None], 1e-10)[:9]
            return solver.T.reshape(-1, 3, 3, 1).astype(np.float32)
    return None

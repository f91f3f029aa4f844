"""FA, MD and colour FA for display, by ordinary least squares, one volume at a time.

The series need not fit in memory, and DIPY is not loaded. Measured maps use the weighted fit.
"""

import numpy as np

from pydra_difusion.report.views import Viewpoint, Volumes
from pydra_difusion.scan.formats.image import spans_space
from pydra_difusion.scan.gradients import fsl_to_world

_UNKNOWNS = 7  # six elements of the tensor, and the logarithm of the unweighted signal
_MAX_B = 1300  # s/mm², above which the tensor model holds less well


def display_maps(view: Viewpoint, series: Volumes) -> dict[str, np.ndarray]:
    """The tissue's (x, y, z) "fa" and "md", in µm²/ms, and its (x, y, z, 3) "colour_fa".

    There are none if the gradients determine no tensor.
    """
    if (solver := _tensor_solver(view)) is None:
        return {}
    min_signal = 1e-3 * view.robust_max or 1
    tensors = np.zeros((6, view.tissue.sum()))
    for weights, volume in zip(solver.T, series, strict=True):
        if weights.any():
            signal = volume.T[view.tissue.T]  # in the order of memory
            tensors += np.outer(weights, np.log(np.maximum(signal / min_signal, 1)))
    values, vectors = np.linalg.eigh(tensors[[[0, 5, 4], [5, 1, 3], [4, 3, 2]]].T)
    fa = np.sqrt(4.5 * values.var(1) / ((values**2).sum(1) + 1e-12)).clip(0, 1)
    maps = np.zeros((5, *view.tissue.T.shape), np.float32)
    maps[:, view.tissue.T] = [fa, values.mean(1), *(fa * abs(vectors[:, :, -1].T))]
    return {"fa": maps[0].T, "md": maps[1].T, "colour_fa": maps[2:].T}


def _tensor_solver(view: Viewpoint) -> np.ndarray | None:
    """The (6, volume) map from log signals to xx, yy, zz, yz, xz and xy, in scanner axes.

    It uses the b0s and the lowest shells that determine a tensor.
    """
    table = view.gradients
    if table is None or table.bvecs is None or not spans_space(view.image.affine):
        return None
    x, y, z = fsl_to_world(view.image.affine) @ table.bvecs.T
    b = np.where(table.b0, 0, table.bvals / 1000)  # ms/µm²
    terms = -b * np.array([x * x, y * y, z * z, 2 * y * z, 2 * x * z, 2 * x * y])
    design = np.vstack([terms, np.ones_like(b)]).T
    used = table.b0.copy()

    def is_determined() -> bool:
        return np.linalg.matrix_rank(design * used[:, None], tol=1e-3) == _UNKNOWNS

    for shell in table.shells:
        if not is_determined() or table.bvals[shell].max() <= _MAX_B:
            used[shell] = True
    if not (table.b0.any() and is_determined()):
        return None
    return np.linalg.pinv(design * used[:, None])[:6] * used

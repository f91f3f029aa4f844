"""Colour FA for the eye: a tensor fitted by least squares, one volume at a time.

It takes a small part of the time of DIPY's weighted fit, which makes the maps and the figures.
"""

from collections.abc import Iterable

import attrs
import numpy as np

from pydra_difusion.scan.formats.image import spans_space
from pydra_difusion.scan.gradients import Gradients, fsl_to_world

_UNKNOWNS = 7  # six elements of the tensor, and the logarithm of the unweighted signal
_MAX_B = 1300  # s/mm², above which the tensor model holds less well


@attrs.frozen(eq=False)
class TensorFit:
    """The weight of each volume's logarithm in xx, yy, zz, yz, xz and xy, in scanner axes."""

    weights: np.ndarray  # (6, volume)

    def colour_fa(self, signals: Iterable[np.ndarray], floor: float) -> np.ndarray:
        """(3, voxel) colours from each volume's `signals`, of which none counts below `floor`."""
        total: np.ndarray | float = 0.0
        for weights, signal in zip(self.weights.T, signals, strict=True):
            if weights.any():
                total += weights[:, None] * np.log(np.maximum(signal / floor, 1))
        return _colours(np.asarray(total, float))


def tensor_fit(gradients: Gradients | None, affine: np.ndarray) -> TensorFit | None:
    """The fit to the b0s and the lowest shells that determine a tensor, if any do."""
    if gradients is None or gradients.bvecs is None or not spans_space(affine):
        return None
    x, y, z = fsl_to_world(affine) @ gradients.bvecs.T
    b = np.where(gradients.b0, 0, gradients.bvals / (gradients.bvals.max() or 1))
    terms = -b * np.array([x * x, y * y, z * z, 2 * y * z, 2 * x * z, 2 * x * y])
    design, used = np.vstack([terms, np.ones_like(b)]).T, gradients.b0.copy()

    def is_determined() -> bool:
        return np.linalg.matrix_rank(design * used[:, None], tol=1e-3) == _UNKNOWNS

    for shell in gradients.shells:
        if not is_determined() or gradients.bvals[shell].max() <= _MAX_B:
            used[shell] = True
    if not (gradients.b0.any() and is_determined()):
        return None
    weights = np.zeros((6, len(b)), np.float32)
    weights[:, used] = np.linalg.pinv(design[used])[:6]
    return TensorFit(weights)


def _colours(tensors: np.ndarray) -> np.ndarray:
    """FA times the main eigenvector, in closed form, from the (6, voxel) elements."""
    diagonal, across = tensors[:3], tensors[3:]  # across[i] joins the two axes other than i
    deviation = diagonal - diagonal.mean(0)
    off_energy = 2 * (across**2).sum(0)
    spread = (deviation**2).sum(0) + off_energy + 1e-30
    fa = np.sqrt(1.5 * spread / ((diagonal**2).sum(0) + off_energy + 1e-12))
    # The largest root of the characteristic cubic, by its trigonometric solution.
    radius = np.sqrt(spread / 6)
    determinant = deviation.prod(0) + 2 * across.prod(0) - (deviation * across**2).sum(0)
    largest = 2 * radius * np.cos(np.arccos((determinant / (2 * radius**3)).clip(-1, 1)) / 3)
    # The squares of an eigenvector's elements are as the principal minors of λI - D.
    gaps = largest - deviation
    minors = (gaps[[1, 2, 0]] * gaps[[2, 0, 1]] - across**2).clip(0)
    return (fa.clip(0, 1) * np.sqrt(minors / (minors.sum(0) + 1e-60))).astype(np.float32)

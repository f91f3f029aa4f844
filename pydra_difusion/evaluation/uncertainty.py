"""The uncertainty of a tensor fit, from the spread of the fits of posterior draws."""

from collections.abc import Iterable

import numpy as np
from dipy.reconst.dti import TensorFit

from pydra_difusion.evaluation.acquisition import Acquisition, unmask
from pydra_difusion.evaluation.alignment import Alignment

#: A circular normal scatter has 95% of its points within this multiple of their RMS distance.
_CONE_95 = np.sqrt(-np.log(0.05))


def uncertainty_maps(
    data: np.ndarray,
    draws: Iterable[np.ndarray],
    acquisition: Acquisition,
    brain: np.ndarray,
    alignment: Alignment | None = None,
) -> dict[str, np.ndarray]:
    """The standard errors of FA and MD, and the half angle of the main direction's 95% cone.

    Each is taken about the fit of `data`, and not about the mean of the draws, so it holds the
    bias that noise gives FA. One draw is in memory at a time. The cone is in degrees.
    """

    def fitted(series: np.ndarray) -> TensorFit:
        values = np.nan_to_num(
            abs(series) if np.iscomplexobj(series) else series, posinf=0, neginf=0
        )
        values = alignment.apply(values, acquisition.threads) if alignment else values
        return acquisition.fit_tensor(values[brain])

    fit, squares, count = fitted(data), np.zeros((3, 1)), 0
    for draw in draws:
        other = fitted(draw)
        angle = angle_between(fit.evecs[:, :, 0], other.evecs[:, :, 0])
        squares = squares + np.nan_to_num([other.fa - fit.fa, other.md - fit.md, angle]) ** 2
        count += 1
    fa, md, angle = (unmask(rms, brain) for rms in np.sqrt(squares / count))
    return {"fa_se": fa, "md_se": md, "cone": np.minimum(_CONE_95 * angle, 90, dtype="f4")}


def angle_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Degrees between (voxel, 3) unit vectors whose sign means nothing."""
    return np.degrees(np.arccos(abs((first * second).sum(1)).clip(0, 1)))

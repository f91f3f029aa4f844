"""The uncertainty of a tensor fit, from the spread of the fits of a result's draws."""

from collections.abc import Iterable, Iterator

import attrs
import numpy as np
from dipy.reconst.dti import TensorFit
from scipy import ndimage

from pydra_difusion.evaluation.acquisition import Acquisition, unmask
from pydra_difusion.evaluation.alignment import Alignment
from pydra_difusion.evaluation.series import finite_magnitude
from pydra_difusion.scan.labels import Labels

REGION_COLUMNS = ("index", "name", "voxels", "fa", "fa_se", "md", "md_se")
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
        values = finite_magnitude(series)
        values = alignment.apply(values, acquisition.threads) if alignment else values
        return acquisition.fit_tensor(values[brain])

    fit = fitted(data)
    squares = np.zeros((3, 1))
    count = 0
    for draw in draws:
        other = fitted(draw)
        angle = angle_between(fit.evecs[:, :, 0], other.evecs[:, :, 0])
        squares = squares + np.nan_to_num([other.fa - fit.fa, other.md - fit.md, angle]) ** 2
        count += 1
    fa, md, angle = (unmask(rms, brain) for rms in np.sqrt(squares / count))
    return {"fa_se": fa, "md_se": md, "cone": np.minimum(_CONE_95 * angle, 90, dtype="f4")}


def region_statistics(
    data: np.ndarray,
    draws: Iterable[np.ndarray],
    acquisition: Acquisition,
    labels: Labels,
    alignment: Alignment,
    volumes: np.ndarray,
) -> Iterator[list[object]]:
    """Yield the `REGION_COLUMNS` of each label: its mean FA and MD, and their SD over the `draws`.

    Only `volumes` are fitted, once they are aligned to their b0s. Voxels that one of them did not
    measure are left out.
    """
    threads = acquisition.threads
    table = acquisition.table.select(volumes)
    measured = np.isfinite(data)[..., volumes].all(3) & (data != 0)[..., volumes].any(3)
    alignment = attrs.evolve(alignment.select(volumes), measured=measured)
    alignment = alignment.with_shells_joined(finite_magnitude(data[..., volumes]), table, threads)
    rotated = attrs.evolve(acquisition, gradients=alignment.rotate(table, acquisition.affine))
    inside = (labels.values > 0) & alignment.covered()
    voxels = ndimage.value_indices(labels.values[inside])

    def means(series: np.ndarray) -> np.ndarray:
        """(region, 2); NaN for a draw of a scan whose noise is unknown."""
        is_known = np.isfinite(series).any()
        series = finite_magnitude(series[..., volumes])
        fit = rotated.fit_tensor(alignment.apply(series, threads)[inside])
        maps = np.where(is_known, [fit.fa, fit.md], np.nan)
        return np.array([maps[:, where].mean(1) for (where,) in voxels.values()])

    found = {}
    if voxels:
        errors = np.std(list(map(means, draws)), 0, ddof=1)
        for number, (fa, md), (fa_se, md_se) in zip(voxels, means(data), errors, strict=True):
            figures = [_rounded(fa, 5), _rounded(fa_se, 3), _rounded(md, 5), _rounded(md_se, 3)]
            found[number] = [len(voxels[number][0]), *figures]
    for number, name in labels.names.items():
        yield [number, name, *found.get(number, [0, None, None, None, None])]


def _rounded(value: float, digits: int) -> float | None:
    return float(f"{value:.{digits}g}") if np.isfinite(value) else None


def angle_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Degrees between (voxel, 3) unit vectors whose sign means nothing."""
    return np.degrees(np.arccos(abs((first * second).sum(1)).clip(0, 1)))

"""The uncertainty of a tensor fit, from the spread of the fits of a result's draws."""

from collections.abc import Iterable, Iterator

import attrs
import numpy as np
from dipy.reconst.dti import TensorFit
from scipy import ndimage

from pydra_difusion.evaluation.acquisition import Acquisition, unmask
from pydra_difusion.evaluation.alignment import Alignment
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
        values = _finite_magnitude(series)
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
) -> Iterator[list[object]]:
    """Yield the `REGION_COLUMNS` of each label: its mean FA and MD, and their SD over the `draws`.

    Each series is first aligned to its b0s. Voxels that a volume did not measure are left out.
    """
    threads = acquisition.threads
    data = _finite_magnitude(data)
    alignment = attrs.evolve(alignment, measured=np.asarray(data.any(3)))
    alignment = alignment.with_shells_joined(data, acquisition.table, threads)
    rotated = attrs.evolve(
        acquisition, gradients=alignment.rotate(acquisition.table, acquisition.affine)
    )
    inside = (labels.values > 0) & alignment.covered()
    voxels = ndimage.value_indices(labels.values[inside])

    def means(series: np.ndarray) -> np.ndarray:
        fit = rotated.fit_tensor(alignment.apply(series, threads)[inside])
        maps = np.stack([fit.fa, fit.md])
        return np.array([maps[:, where].mean(1) for (where,) in voxels.values()])

    found = {}
    if voxels:
        # A scan whose noise is unknown has draws of NaN, and so no standard error.
        drawn = [means(_finite_magnitude(draw)) for draw in draws if np.isfinite(draw).any()]
        errors = np.std(drawn, 0, ddof=1).tolist() if drawn else [[None, None]] * len(voxels)
        for number, (fa, md), (fa_se, md_se) in zip(voxels, means(data), errors, strict=True):
            figures = (value and float(f"{value:.5g}") for value in (fa, fa_se, md, md_se))
            found[number] = [len(voxels[number][0]), *figures]
    for number, name in labels.names.items():
        yield [number, name, *found.get(number, [0, None, None, None, None])]


def _finite_magnitude(series: np.ndarray) -> np.ndarray:
    return np.nan_to_num(abs(series) if np.iscomplexobj(series) else series, posinf=0, neginf=0)


def angle_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Degrees between (voxel, 3) unit vectors whose sign means nothing."""
    return np.degrees(np.arccos(abs((first * second).sum(1)).clip(0, 1)))

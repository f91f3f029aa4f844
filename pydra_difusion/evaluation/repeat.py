"""Measures against a second acquisition: the error removed, and test-retest reproducibility."""

import numpy as np

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.alignment import Alignment
from pydra_difusion.evaluation.similarity import contrast_kept
from pydra_difusion.method.likeness import same_head
from pydra_difusion.method.registration import offset_of_centres, register
from pydra_difusion.support.errors import InputError, UnavailableError
from pydra_difusion.support.files import Json

#: Of the squared difference. The method asks as much before it aligns a scan.
_MIN_ERROR_REDUCTION = 0.04
_MIN_VOXELS = 3


def require_same_head(
    name: object, scan: np.ndarray, repeat: np.ndarray, acquisition: Acquisition
) -> None:
    """Refuse the series `repeat`, from the file `name`, if it is the scan or shows another head."""
    if np.allclose(scan, repeat, rtol=1e-5, atol=0):
        raise InputError(name, "holds the scan's own values", "Give a second acquisition")
    table = acquisition.gradients
    volumes = table.b0 if table and table.b0.any() else slice(None)
    fixed, moving = (series[..., volumes].mean(3) for series in (scan, repeat))
    if not same_head(fixed, moving, acquisition.voxel_size):
        cause = "does not show the scan's anatomy, even once it is registered"
        raise InputError(name, cause, "Give a second acquisition of the same head")


def registered(
    own: Alignment,
    repeat: np.ndarray,
    scan: np.ndarray,
    acquisition: Acquisition,
    brain: np.ndarray,
) -> Alignment:
    """Add a rigid registration to `scan` to the repeat's `own` alignment, if it lowers error."""
    volumes = np.arange(scan.shape[3])[acquisition.weighted_or_all]
    scan, repeat = scan[..., volumes], repeat[..., volumes]
    unmoved = own.select(volumes).apply(repeat, acquisition.threads)
    fixed = scan.mean(3)
    moving = unmoved.mean(3)
    moved = own.followed_by(
        register(fixed, moving, acquisition.voxel_size, offset_of_centres(fixed, moving))
    )
    where = brain & moved.covered()
    before, after = (
        np.mean((scan[where] / scan[where].mean() - x[where] / x[where].mean()) ** 2)
        for x in (unmoved, moved.select(volumes).apply(repeat, acquisition.threads))
    )
    return own if after > (1 - _MIN_ERROR_REDUCTION) * before else moved


def error_removed(
    data: np.ndarray, raw: np.ndarray, repeat: np.ndarray, acquisition: Acquisition
) -> Json:
    """The fall in squared error of (voxel, volume) signals, and their directional contrast kept.

    The repeat's noise is independent, and taken to be as large as the scan's. So it is half of
    their squared difference, and can be taken out of any series' distance from the repeat.
    """
    volumes = acquisition.weighted_or_all
    data, raw, repeat = (x.astype(float) for x in (data, raw, repeat))
    if len(raw) < _MIN_VOXELS or not repeat[:, volumes].any():
        raise UnavailableError("The repeat covers too little of the region.")
    repeat *= raw[:, volumes].mean() / repeat[:, volumes].mean()  # the receiver's gain may differ
    noise = np.mean((raw - repeat)[:, volumes] ** 2) / 2
    error = np.mean((data - repeat)[:, volumes] ** 2) - noise
    if not (noise > 0 and error > 0):
        raise UnavailableError("The error that is left is too small to tell from this repeat.")
    found = {"removed_db": 10 * np.log10(noise / error)}
    if (kept := contrast_kept(data, raw, repeat, acquisition.gradients)) is not None:
        found["contrast_kept"] = kept
    return found


def reproducibility(first: np.ndarray, second: np.ndarray) -> dict[str, float]:
    """The within-voxel coefficient of variation of two measurements, and their ICC over voxels.

    That is ICC(A,1) of McGraw and Wong (1996): absolute agreement of single measurements.
    """
    first, second = first.astype(float), second.astype(float)
    if len(first) < _MIN_VOXELS or not np.ptp(first + second):
        raise UnavailableError("The repeat covers too little of the region.")
    difference = first - second
    count = len(first)
    between = np.var(first + second, ddof=1) / 2
    error = np.var(difference, ddof=1) / 2
    sessions = count * difference.mean() ** 2 / 2
    return {
        "cov": np.sqrt(np.mean(difference**2) / 2) / np.mean((first + second) / 2),
        "icc": (between - error) / (between + error + 2 * (sessions - error) / count),
    }

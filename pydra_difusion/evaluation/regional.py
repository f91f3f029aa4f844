"""The diffusion measures of each region of a user's labels, or of each tissue."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from dipy.reconst.utils import dki_design_matrix
from scipy import ndimage

from pydra_difusion.evaluation.acquisition import (
    Acquisition,
    positive,
    unmask,
)
from pydra_difusion.evaluation.regions import Regions, Voxels
from pydra_difusion.method.least_squares import weighted_least_squares
from pydra_difusion.scan.labels import Labels
from pydra_difusion.support.files import Json

TISSUES = ("white_matter", "grey_matter", "csf")
_KURTOSIS_DIRECTIONS = 15
_MAX_KURTOSIS_B = 3100  # s/mm², beyond which the cumulant expansion fails
_KURTOSIS_RANGE = (-3 / 7, 10)  # as DIPY's


def voxels_by_region(regions: Regions, labels: Labels | None) -> dict[str, Voxels]:
    """The indices of each label's voxels in the brain; with no labels, of each tissue's."""
    if labels is None:
        return {name: regions[name].nonzero() for name in TISSUES if name in regions.masks}
    found = ndimage.value_indices(labels.values * regions["brain"], ignore_value=0)
    nowhere = (np.zeros(0, int),) * 3
    return {name: found.get(number, nowhere) for number, name in labels.names.items()}


def regional_means(maps: Mapping[str, np.ndarray], voxels: Mapping[str, Voxels]) -> Json:
    """Each region's size, and its mean of each map."""
    return {
        region: {"voxels": len(where[0])}
        | {name: {"mean": values[where].mean(dtype=float)} for name, values in maps.items()}
        if len(where[0])
        else {"unavailable": "No voxel of such a label lies in the brain's mask."}
        for region, where in voxels.items()
    }


def has_kurtosis(acquisition: Acquisition) -> bool:
    """Whether two shells and fifteen directions determine the kurtosis tensor."""
    volumes = _kurtosis_volumes(acquisition)
    shells = acquisition.table.select(volumes).shells
    return len(shells) > 1 and acquisition.directions(volumes) >= _KURTOSIS_DIRECTIONS


def kurtosis_map(data: np.ndarray, acquisition: Acquisition, brain: np.ndarray) -> np.ndarray:
    """The mean of the kurtosis tensor (Hansen et al. 2013), by weighted least squares."""
    volumes = _kurtosis_volumes(acquisition)
    fit = partial(_mean_kurtosis, dki_design_matrix(acquisition.gtab(volumes)))
    return unmask(acquisition.in_batches(fit, positive(data[brain][:, volumes])), brain)


def _kurtosis_volumes(acquisition: Acquisition) -> np.ndarray:
    table = acquisition.table
    return acquisition.with_b0(np.flatnonzero(table.weighted & (table.bvals <= _MAX_KURTOSIS_B)))


def _mean_kurtosis(design: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """DIPY's columns are the six of D, and then those of MD² W: xxxx, yyyy, zzzz, ..., xxyy, ..."""
    fit = weighted_least_squares(design, signals)
    diffusivity = fit[:, [0, 2, 5]].mean(1)
    trace = fit[:, 6:9].sum(1) + 2 * fit[:, 15:18].sum(1)
    return (trace / 5 / (diffusivity**2).clip(1e-12)).clip(*_KURTOSIS_RANGE)

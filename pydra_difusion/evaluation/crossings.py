"""Whether crossing fibres survive: in the harmonics that show them, and as peaks of CSD."""

import numpy as np
from dipy.data import default_sphere
from dipy.direction import peak_directions

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.control import harmonic_fit
from pydra_difusion.evaluation.deconvolution import Deconvolution
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json

_MIN_DIRECTIONS = 15  # that harmonics of order 4 need
# The amplitude of a second peak, over that of the first.
_MIN_CROSSING_PEAK = 0.3
_MAX_SINGLE_FIBRE_PEAK = 0.1
_MIN_FOUND_PEAK = 0.2
_MAX_ANGLE = np.radians(20)


def beyond_tensor(signals: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    """The part of (voxel, volume) `signals` that is of order 4 and above, where crossings show."""
    return signals - harmonic_fit(signals, acquisition.gradients)


def crossings_found(
    data: np.ndarray, reference: np.ndarray, single_fibres: np.ndarray, acquisition: Acquisition
) -> Json:
    """The share of the `reference`'s crossings in which CSD of `data` finds both fibres.

    `false` is the share of its voxels with one fibre in which CSD finds a crossing. All three are
    (voxel, volume), and the reference's `single_fibres` give the response.
    """
    if len(shell := acquisition.main_shell) < _MIN_DIRECTIONS:
        raise UnavailableError(f"Crossings need a shell of {_MIN_DIRECTIONS} directions.")
    order = max(acquisition.order(shell), 6)
    csd = Deconvolution(acquisition, single_fibres, acquisition.with_b0(shell), order)
    amplitudes, peaks = _peaks(csd, data)
    true_amplitudes, true_peaks = _peaks(csd, reference)
    crossing = true_amplitudes[:, 1] > _MIN_CROSSING_PEAK
    single = true_amplitudes[:, 1] < _MAX_SINGLE_FIBRE_PEAK
    if not (crossing.any() and single.any()):
        raise UnavailableError("The reference does not show both crossings and single fibres.")
    near = abs(true_peaks[:, :2] @ peaks.transpose(0, 2, 1)) > np.cos(_MAX_ANGLE)
    both_found = (near & (amplitudes > _MIN_FOUND_PEAK)[:, None]).any(2).all(1)
    return {
        "found": both_found[crossing].mean(),
        "false": np.mean(amplitudes[single, 1] > _MIN_CROSSING_PEAK),
    }


def _peaks(csd: Deconvolution, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The relative amplitudes and the directions of each voxel's three largest fODF peaks."""
    amplitudes = np.zeros((len(signals), 3))
    axes = np.zeros((len(signals), 3, 3))
    odfs = csd.fit(signals) @ csd.model.sampling_matrix(default_sphere).T
    for voxel, odf in enumerate(odfs):
        found, values, _ = peak_directions(odf, default_sphere, relative_peak_threshold=0.05)
        amplitudes[voxel, : len(values)], axes[voxel, : len(values)] = values[:3], found[:3]
    return amplitudes / amplitudes[:, :1].clip(1e-30), axes

"""The noise model, and the moments of a magnitude under it.

Each real channel of each coil has Gaussian noise of σ(place) × level(volume), with one
autocorrelation throughout. A magnitude is then Rician for one coil, and non-central χ for several.
"""

import functools
from typing import NamedTuple

import attrs
import numpy as np
from scipy import special

REACH = 3  # voxels; the autocorrelation spans ±REACH
LAGS = np.arange(-REACH, REACH + 1)
WHITE = np.pad([[1.0]], REACH)
#: A σ this many times the truth makes a result worse than the raw scan, since what a denoiser
#: removes grows with σ². One that is too low only leaves noise.
HARMFUL = np.sqrt(2)

_MAX_SNR = 400  # beyond it, the moments no longer change
_SIGNAL = np.r_[np.linspace(0, 40, 4001), np.geomspace(40.5, _MAX_SNR, 200)]
_TABLE_STEPS = 512  # for each σ
_ROUNDING = 0.2  # of the signal's power near the floor: what an error of 0.1 σ in the mean makes


@attrs.frozen(eq=False)
class Noise:
    """Maps are (slice, row, column), in scanner units, and each volume has its level times them."""

    sigma: np.ndarray  # of the Gaussian noise before the magnitude was taken
    magnitude_std: np.ndarray  # of the stored values, which is less than σ near the noise floor
    autocorrelation: np.ndarray  # (7, 7), in plane
    levels: np.ndarray  # one for each volume of the series
    slice_correlation: float = 0  # 0 unless the noise was found to have some
    coils: float = 1  # whose root sum of squares the magnitude is
    coils_in_air: float | None = None
    truncation: float = 0  # the mean loss of values whose fraction the scanner cut off
    given: bool = False  # σ is the user's own
    measured_over_given: float = 1  # if it is, and the scan's own σ is sure and near it
    lowered_by: float = 1  # the σ of the PCA tail over this one
    confidence: float = 1  # the share of its variance that is surely noise
    #: Of a complex scan, the noise that its magnitude showed, by which its phase is taken out.
    of_magnitude: "Noise | None" = None
    phase_ignored: bool = False  # the scan has a phase, which does not describe its noise
    notes: tuple[str, ...] = ()
    failure: str | None = None  # why the noise could not be told from the signal

    @property
    def neighbour_correlations(self) -> list[float]:
        """The correlation with the next row, the next column and the next slice."""
        in_plane = self.autocorrelation[[REACH + 1, REACH], [REACH, REACH + 1]]
        return [*in_plane.tolist(), self.slice_correlation]


class _Tables(NamedTuple):
    """At even steps of a signal or of a mean magnitude, both in units of σ."""

    floor: np.ndarray  # the mean less the signal, by the signal
    variance: np.ndarray  # by the mean
    signal: np.ndarray  # as `remove_floor` gives it, by the mean


@functools.cache
def _tables(coils: float) -> _Tables:
    """The moments of a magnitude (Koay and Basser 2006)."""
    means = np.sqrt(2) * special.poch(coils, 0.5) * special.hyp1f1(-0.5, coils, -(_SIGNAL**2) / 2)
    # From 50 coils on, SciPy's series overflows at some signals. The χ is nearly normal there.
    nearly = np.sqrt(2 * coils + _SIGNAL**2 - 1 + coils / (2 * coils + _SIGNAL**2))
    means = np.where(np.isfinite(means), means, nearly)
    steps = np.arange(0, _MAX_SNR + 1, 1 / _TABLE_STEPS)
    variances = np.interp(steps, means, 2 * coils + _SIGNAL**2 - means**2)
    floors = np.interp(steps, _SIGNAL, means - _SIGNAL)
    power = steps**2 + variances - 2 * coils
    signals = np.sqrt((power + np.sqrt(power**2 + _ROUNDING**2 * coils)) / 2)
    return _Tables(*np.array([floors, variances, signals], np.float32))


def magnitude_mean(signal: np.ndarray, coils: float = 1) -> np.ndarray:
    """The mean magnitude of a signal, both in units of σ: the Rician mean, for one coil."""
    return signal + _look_up(_tables(coils).floor, signal)


def magnitude_variance(mean: np.ndarray, coils: float = 1) -> np.ndarray:
    """The variance of a magnitude with this mean: 0.43 to 0.5 in air, 1 in bright tissue."""
    return _look_up(_tables(coils).variance, mean)


def remove_floor(mean: np.ndarray, coils: float = 1) -> np.ndarray:
    """The signal under an estimate of the `mean` magnitude, both in units of σ.

    The exact inverse of `magnitude_mean` falls to 0 with an infinite slope at the floor, which is
    1.25 for one coil, and a logarithmic fit cannot bear what that makes of a small error. So it is
    rounded off there, to about the signal that is to be expected under such an estimate.
    """
    return np.where(mean < _MAX_SNR, _look_up(_tables(coils).signal, mean), mean)


def add_floor(signal: np.ndarray, coils: float = 1) -> np.ndarray:
    """The inverse of `remove_floor`."""
    power = signal**2 - _ROUNDING**2 * coils / (4 * signal**2 + 1e-12)
    return np.sqrt(
        (magnitude_mean(np.sqrt(power.clip(0)), coils) ** 2 + power.clip(None, 0)).clip(0)
    )


def _look_up(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    rows = np.fmin(values, _MAX_SNR) * _TABLE_STEPS + 0.5
    return table.take(rows.astype(np.intp), mode="clip")


def gaussian_sigma(
    std: np.ndarray, means: np.ndarray, weights: np.ndarray, coils: float
) -> np.ndarray:
    """The σ under each `std` of magnitudes, by Koay and Basser's fixed point.

    Each is of a mixture of volumes, with these (..., volume) `means` and `weights`.
    """
    sigma = std
    for _ in range(8):
        variance = magnitude_variance(means / sigma[..., None], coils)
        sigma = std / np.sqrt((weights * variance).sum(-1))
    return sigma

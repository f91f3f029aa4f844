"""Finding the volumes that were copied or computed from others, like a trace or an ADC map."""

import numpy as np

# Set on the simulated phantoms, and checked on the real scans that docs/data.md lists.
_MAX_COMPUTED = 8  # with more than this, it is the scan that has no noise
_FLOAT_ROUNDING = 1e-5  # relative; some hundred times that of float32
_WITHIN_ROUNDING = 1.2  # the median error over that of rounding, which gives 0.67 to 0.87
_MIN_RANGE = 8  # a volume's standard deviation over that of its rounding
_MIN_SAMPLES_A_VOLUME = 4


def derived_columns(samples: np.ndarray) -> list[int]:
    """Which columns of (voxel, volume) `samples` of tissue are functions of the others.

    A measurement can be predicted only down to its noise, and such a one down to its rounding.
    """
    _, distinct = np.unique(samples, axis=1, return_index=True)
    kept = sorted(distinct.tolist())
    copies = [index for index in range(samples.shape[1]) if index not in kept]
    computed: list[int] = []
    while len(kept) > 2 and (column := _computed_column(samples[:, kept])) is not None:
        computed.append(kept.pop(column))
        if len(computed) > min(_MAX_COMPUTED, len(kept)):
            return copies
    return sorted(copies + computed)


def _computed_column(samples: np.ndarray) -> int | None:
    """One column that is a linear function of the others or of their logarithms, if any is."""
    # A map is clipped at both ends of its range, and follows no formula there.
    values = samples[((samples > 0) & (samples < samples.max(0))).all(1)].astype(float)
    if len(values) < max(100, _MIN_SAMPLES_A_VOLUME * values.shape[1]):
        return None
    rounding = np.maximum(_smallest_gaps(values) / np.sqrt(12), _FLOAT_ROUNDING * values)
    # Noise of a count or two is itself hardly more than rounding.
    telling = values.std(0) > _MIN_RANGE * np.median(rounding, 0)
    linear = (values, rounding)
    logarithmic = (np.log(values), rounding / values)
    # In turn: a geometric mean or a ratio, an arithmetic mean, and an ADC map.
    for target, regressor in ((logarithmic,) * 2, (linear,) * 2, (linear, logarithmic)):
        error, coefficients = _regress_on_others(*target, *regressor)
        if (exact := (error < _WITHIN_ROUNDING) & telling).any():
            # Each member of a mean is a function of it too, but with larger coefficients.
            size = np.where(exact, abs(coefficients).sum(0), np.inf)
            return int(np.flatnonzero(size <= 1.05 * size.min())[-1])
    return None


def _smallest_gaps(values: np.ndarray) -> np.ndarray:
    """The spacing of the numbers that each column can hold."""
    gaps = np.diff(np.sort(values, 0), axis=0)
    smallest = np.where(gaps > 0, gaps, np.inf).min(0)
    return np.where(np.isfinite(smallest), smallest, 0)


def _regress_on_others(
    target: np.ndarray, target_error: np.ndarray, regressor: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's median residual over what rounding explains, and its coefficients."""
    target, regressor = target - target.mean(0), regressor - regressor.mean(0)
    precision = np.linalg.inv(regressor.T @ regressor + np.diag((error**2).sum(0)) / 10)
    coefficients = precision @ (regressor.T @ target)
    coefficients -= precision * (np.diag(coefficients) / np.diag(precision))  # drops its own
    explained = np.sqrt(target_error**2 + error**2 @ coefficients**2)
    return np.median(abs(target - regressor @ coefficients) / explained, 0), coefficients

"""The values of a series, as every measure takes them."""

import numpy as np


def finite_magnitude(series: np.ndarray) -> np.ndarray:
    """Take the magnitude of a complex series, and put zeros for values that are not finite."""
    values = abs(series) if np.iscomplexobj(series) else series
    finite = np.isfinite(values)
    return values if finite.all() else np.where(finite, values, 0)

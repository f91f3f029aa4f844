"""Arrays as text for a page. `unpack` in templates/voxels.js is the inverse.

Each value is rounded once, to a count of steps, and nothing more is lost. A count is stored as its
difference from a prediction, in 16 bits with the sign in the lowest: all low bytes, then all high
ones, deflated. The few that do not fit, or are not finite, are marked and follow as 32-bit floats.
"""

import base64
import math

import numpy as np
from isal import isal_zlib

from pydra_difusion.support.files import Json

_ESCAPE = 0xFFFF
_MAX_EXACT = 2**24  # of counts in float32


def decimal_step(most: float) -> float:
    """The largest power of ten up to `most`. A value rounded to it is right in every digit."""
    return 10.0 ** math.floor(math.log10(max(most, 1e-30)))


def pack(values: np.ndarray, step: float, base: np.ndarray | None = None) -> Json:
    """Encode `values` in Fortran order. Each is predicted by `base`, or else by the one before."""
    with np.errstate(all="ignore"):
        counts = _counts(values, step)
        predicted = np.append(np.float32(0), counts)[:-1] if base is None else _counts(base, step)
        change = counts - predicted
        escaped = ~((abs(change) < _ESCAPE // 2) & (abs(counts) < _MAX_EXACT))
    codes = np.where(escaped, _ESCAPE, 2 * abs(np.where(escaped, 0, change)) - (change < 0))
    planes = codes.astype("<u2").view(np.uint8).reshape(-1, 2).T
    stored = isal_zlib.compress(planes.tobytes() + counts[escaped].astype("<f4").tobytes(), level=1)
    return {"step": step, "data": base64.b64encode(stored).decode()}


def _counts(values: np.ndarray, step: float) -> np.ndarray:
    return np.rint(values.ravel("F").astype(float) / step).astype(np.float32)

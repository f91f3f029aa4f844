"""Arrays as text for a page. `unpack` in templates/viewer.js is the inverse.

Values are rounded to a multiple of a step, stored as one signed byte each, and deflated. The few
that do not fit in a byte are marked by -128, and follow the bytes as 32-bit integers.
"""

import base64
import zlib

import numpy as np

from pydra_difusion.support.files import Json

_ESCAPE = -128
_MAX_STEPS = 2**23  # which float32 still counts exactly
_TRIAL_RUNS, _RUN = 16, 1024
_HEADER_BYTES = 48


def pack(values: np.ndarray, finest: float, bits: float, smooth: bool = False) -> Json:
    """`values`, first axis fastest, with the least step from `finest` up that takes `bits` each.

    If they are `smooth`, each is stored as its difference from the one before.
    """
    flat = values.ravel("F")
    step = max(finest, float(abs(flat).max(initial=0)) / _MAX_STEPS, 1e-30)
    rows = flat[: flat.size // _RUN * _RUN].reshape(-1, _RUN)
    trials = [rows[:: len(rows) // _TRIAL_RUNS].ravel()] if len(rows) > 4 * _TRIAL_RUNS else []
    for part in (*trials, flat):
        # A trial aims a little lower, so that the whole seldom needs a second try.
        allowed = bits if part is flat else bits - 0.15
        while True:
            stored = _deflated(part, step, smooth)
            if (excess := 8 * (len(stored) - _HEADER_BYTES) / max(part.size, 1) - allowed) <= 0:
                break
            step *= 2 ** min(excess + 0.1, 1)  # a step twice as large saves about a bit
    return {"step": step, "smooth": smooth, "data": base64.b64encode(stored).decode()}


def _deflated(values: np.ndarray, step: float, smooth: bool) -> bytes:
    counts = np.rint(values / np.float32(step))
    if smooth:
        counts[1:] = np.diff(counts)
    large = np.flatnonzero(abs(counts) >= -_ESCAPE)
    rest = counts[large].astype("<i4")
    counts[large] = _ESCAPE
    # Noise has no repeats to look for, and not looking is several times faster.
    deflate = zlib.compressobj(strategy=zlib.Z_HUFFMAN_ONLY)
    return deflate.compress(counts.astype(np.int8).tobytes() + rest.tobytes()) + deflate.flush()

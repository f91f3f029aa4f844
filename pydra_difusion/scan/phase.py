"""Phase images: infer their unit from where they wrap, and distinguish them from magnitudes."""

import numpy as np

from pydra_difusion.support.errors import InputError

RADIANS = "radians"
#: A full turn in each unit that has a name.
_TURNS = {
    RADIANS: 2 * np.pi,
    "degrees": 360,
    "milliradians": 2000 * np.pi,
    "-4096..4095": 8192,
    "0..4095": 4096,
    "-2048..2047": 4096,
}
_ABBREVIATIONS = {"rad": RADIANS, "deg": "degrees", "mrad": "milliradians"}
_TURN_TOLERANCE = 0.02  # relative
#: Jumps of nearly the whole range, over those of about half. Pure noise gives 0.2, a smooth phase
#: more, and the magnitudes of the real scans that docs/data.md lists give under 0.02.
_MIN_WRAPS = 0.12
_MIN_JUMPS = 100  # that differ
_MIN_IN_TURNS = 0.15  # the mean cosine of jumps: 0 in air, and 1 in a smooth phase


def to_radians(source: object, phase: np.ndarray, stated: object = None) -> str:
    """Convert `phase` in place, and name its unit: the one `stated`, else that in which it wraps.

    A phase that never wraps was unwrapped or corrected, and is in radians if it has both signs.
    """
    pairs = _neighbours(phase)
    word = str(stated).lower()
    low, high = (pairs.min(), pairs.max()) if pairs.size else (0, 0)
    turn = float(high - low) if _wraps(pairs) else None
    unit = _ABBREVIATIONS.get(word) or (word if word in _TURNS else None)
    if unit and turn and turn > (2 + _TURN_TOLERANCE) * _TURNS[unit]:
        cause = f"is said to be in {unit}, and wraps from {high:g} to {low:g}"
        raise InputError(source, cause, "Correct Units in its sidecar")
    if not unit and _jumps_by_turns(phase):
        unit = RADIANS
    if not unit and turn:
        named = (name for name, size in _TURNS.items() if abs(turn / size - 1) < _TURN_TOLERANCE)
        unit = next(named, f"{low:.5g}..{high:.5g}")
        unit = "-2048..2047" if unit == "0..4095" and low < -1 else unit  # of the same size
    if not unit and low < 0 and np.median(abs(np.diff(pairs))) < np.pi:
        unit = RADIANS
    if not unit:
        span = f"{low:g} to {high:g}" if pairs.size else "nothing but 0"
        cause = f"does not look like a phase: it holds {span}, and does not wrap as a phase does"
        raise InputError(source, cause, 'Give the phase image, or state "Units" in its sidecar')
    phase *= 2 * np.pi / _TURNS.get(unit, turn or 1)
    if unit == "0..4095":
        phase -= np.pi
    return unit


def looks_like_phase(volume: np.ndarray) -> bool:
    """Whether a volume that was given as a magnitude wraps in a phase's unit, and fills a turn."""
    pairs = _neighbours(volume, 2**17)
    if len(pairs) <= 200 or not _wraps(pairs):
        return False
    named = any(abs(np.ptp(pairs) / size - 1) < _TURN_TOLERANCE for size in _TURNS.values())
    return named and bool(np.histogram(pairs, 8)[0].min() > 0.03 * pairs.size)


def _jumps_by_turns(phase: np.ndarray) -> bool:
    """Whether large jumps are multiples of 2π, as between lines that were unwrapped one by one."""
    pairs = np.vstack([_neighbours(phase), _neighbours(np.atleast_2d(phase).swapaxes(0, 1))])
    jumps = abs(np.diff(pairs))
    jumps = jumps[jumps > 3 * np.pi]
    in_turns = np.cos(jumps).mean() if len(np.unique(jumps.round(2))) > _MIN_JUMPS else 0
    return bool((pairs % 1).any() and in_turns > _MIN_IN_TURNS)


def _wraps(pairs: np.ndarray) -> bool:
    """Whether neighbours jump from one end of the range to the other, so that it is one turn."""
    if not pairs.size or not (span := np.ptp(pairs)):
        return False
    jumps = abs(np.diff(pairs)) / span
    whole = (jumps > 0.8).sum()
    half = (abs(jumps - 0.5) < 0.1).sum()
    return bool(whole > max(_MIN_WRAPS * half, 5))


def _neighbours(array: np.ndarray, most: int = 2**20) -> np.ndarray:
    """Sample about `most` (pair, 2) neighbouring values. Zeros may be a mask, so are left out."""
    values = array.ravel(order="F")
    stride = array.size // most | 1
    pairs = np.c_[values[:-1:stride], values[1::stride]].astype(float)
    return pairs[(np.isfinite(pairs) & (pairs != 0)).all(1)]

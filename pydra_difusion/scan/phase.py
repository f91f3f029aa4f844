"""Phase images: their unit, and telling them from magnitudes."""

import numpy as np

from pydra_difusion.support.errors import refusal

RADIANS = "radians"
#: The ends of a full turn in each unit that scanners and converters write.
_TURNS: dict[str, list[tuple[float, float]]] = {
    RADIANS: [(-np.pi, np.pi), (0, 2 * np.pi)],
    "degrees": [(-180, 180), (0, 360)],
    "milliradians": [(-1000 * np.pi, 1000 * np.pi), (0, 2000 * np.pi)],
    "-4096..4095": [(-4096, 4096)],
    "0..4095": [(0, 4096)],
}
_NAMED = {"rad": RADIANS, "deg": "degrees", "mrad": "milliradians"}
_NEAR_THE_END = 0.02  # of a turn


def to_radians(source: object, phase: np.ndarray, stated: object = None) -> str:
    """Convert `phase` in place, and name its unit: the one `stated`, else that of its range."""
    values = _telling_values(phase)
    word = str(stated).lower()
    unit = _NAMED.get(word) or (word if word in _TURNS else None)
    if unit and abs(values).max(initial=0) > (1 + _NEAR_THE_END) * _turn(unit):
        cause = f"is said to be in {unit}, and reaches {abs(values).max():g}"
        raise refusal(source, cause, "Correct Units in its sidecar")
    unit = unit or unit_of_full_turn(values)
    if not unit and values.min(initial=0) < 0 and abs(values).max() < np.pi:
        unit = RADIANS  # a phase that was corrected already does not fill the turn
    if not unit:
        span = f"{values.min():g} to {values.max():g}" if values.size else "nothing but 0"
        cause = f"does not look like a phase: it holds {span}, which fills no turn as a phase does"
        raise refusal(source, cause, 'Give the phase image, or state "Units" in its sidecar')
    phase *= 2 * np.pi / _turn(unit)
    if unit == "0..4095":
        phase -= np.pi
    return unit


def unit_of_full_turn(values: np.ndarray) -> str | None:
    """The unit in which `values` fill a turn, with as many near one end as near the other."""
    for unit, turns in _TURNS.items():
        for low, high in turns:
            margin = _NEAR_THE_END * (high - low)
            if values.size and max(abs(values.min() - low), abs(values.max() - high)) < margin:
                first, last = (values < low + 2 * margin).sum(), (values > high - 2 * margin).sum()
                if low < 0 or first < 3 * last:
                    return unit
    return None


def looks_like_phase(volume: np.ndarray) -> bool:
    """Whether a volume that was given as a magnitude fills a turn, all the way round."""
    values = _telling_values(volume)
    if values.size <= 200 or not unit_of_full_turn(values):
        return False
    return bool(np.histogram(values, 8)[0].min() > 0.03 * values.size)


def _turn(unit: str) -> float:
    low, high = _TURNS[unit][0]
    return high - low


def _telling_values(array: np.ndarray) -> np.ndarray:
    """Up to about a million of them. Zeros may be a mask, and say nothing."""
    values = array.ravel(order="K")[:: array.size // 2**20 | 1]
    return values[np.isfinite(values) & (values != 0)]

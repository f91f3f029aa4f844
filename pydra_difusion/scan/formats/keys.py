"""The fields of a BIDS sidecar as the keys of an MRtrix header, whose axes may be others."""

import json
import math
import re

import numpy as np

from pydra_difusion.support.errors import one_line
from pydra_difusion.support.files import Json

_TEXT_KEYS = ("command_history", "comments")
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,17})(\.\d+)?([eE][+-]?\d+)?", re.ASCII)


def parse_key(key: str, lines: list[str]) -> object:
    """What a key's lines are in JSON: a text, a number, or lists of them."""
    values = lines if key in _TEXT_KEYS else [_parse_line(line) for line in lines]
    return values[0] if len(values) == 1 and key != "pe_scheme" else values


def key_lines(value: object) -> list[str]:
    """The inverse of `parse_key`. A header has no form for an object, which gives no line."""
    if isinstance(value, str):
        return [one_line(line) for line in value.splitlines() if line.strip()]
    if isinstance(value, int | float):
        return [json.dumps(value)]
    if not isinstance(value, list) or not value:
        return []
    if all(isinstance(item, int | float) for item in value):
        return [",".join(map(json.dumps, value))]
    return [line for item in value for line in key_lines(item)]


def reoriented(fields: Json, orientation: np.ndarray) -> Json:
    """`fields` for other axes. `orientation` has each present axis's new place and its sign."""
    turned = dict(fields)
    for key in ("PhaseEncodingDirection", "PhaseEncodingAxis"):
        if direction := _direction(fields.get(key)):
            place, sign = orientation[direction[0]]
            backwards = sign * direction[1] < 0 and key == "PhaseEncodingDirection"
            turned[key] = "ijk"[place] + "-" * int(backwards)
    if _is_matrix(rows := fields.get("pe_scheme")):
        sources = [(axis, int(orientation[axis, 1])) for axis in np.argsort(orientation[:, 0])]
        turned["pe_scheme"] = [
            [*(row[axis] * sign for axis, sign in sources), *row[3:]] for row in rows or ()
        ]
    timing, stated = fields.get("SliceTiming"), fields.get("SliceEncodingDirection")
    if (timing or stated) and (direction := _direction(stated or "k")):
        (place, sign), backwards = orientation[direction[0]], direction[1] < 0
        if sign < 0 and isinstance(timing, list):  # many programs take no note of a minus sign
            turned["SliceTiming"] = timing[::-1]
        elif sign < 0:
            backwards = not backwards
        if (name := "ijk"[place] + "-" * int(backwards)) != "k" or stated:
            turned["SliceEncodingDirection"] = name
    return turned


def _direction(text: object) -> tuple[int, int] | None:
    """The axis and the sign of one like ``j-``."""
    if not (isinstance(text, str) and re.fullmatch("[ijk]-?", text)):
        return None
    return "ijk".index(text[0]), -1 if text[1:] else 1


def _is_matrix(rows: object) -> bool:
    return isinstance(rows, list) and all(
        isinstance(row, list) and len(row) >= 3 and all(isinstance(n, int | float) for n in row)
        for row in rows
    )


def _parse_line(line: str) -> object:
    if line in ("true", "false"):
        return line == "true"
    words = re.split(r"\s*,\s*|\s+", line)
    if not all(_NUMBER.fullmatch(word) and math.isfinite(float(word)) for word in words):
        return line
    numbers = list(map(json.loads, words))
    return numbers if len(numbers) > 1 else numbers[0]

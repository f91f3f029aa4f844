"""Convert between the fields of a BIDS sidecar and the keys of an MRtrix header."""

import json
import math
import re

import numpy as np

from pydra_difusion.support.errors import one_line
from pydra_difusion.support.files import Json

#: The values of PhaseEncodingDirection and SliceEncodingDirection.
DIRECTIONS = ("i", "j", "k", "i-", "j-", "k-")
_TEXT_KEYS = ("command_history", "comments")
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,17})(\.\d+)?([eE][+-]?\d+)?", re.ASCII)


def parse_key(key: str, lines: list[str]) -> object:
    """Convert the lines of a key to JSON: text, a boolean, a number, or lists of them."""
    values = lines if key in _TEXT_KEYS else [_parse_line(line) for line in lines]
    return values[0] if len(values) == 1 and key != "pe_scheme" else values


def key_lines(value: object) -> list[str]:
    """Invert `parse_key`. A header cannot hold a JSON object, which gives no line."""
    if isinstance(value, str):
        return [one_line(line) for line in value.splitlines() if line.strip()]
    if isinstance(value, int | float):
        return [json.dumps(value)]
    if not isinstance(value, list) or not value:
        return []
    if _is_vector(value):
        return [",".join(map(json.dumps, value))]
    return [line for item in value for line in key_lines(item)]


def reorient_fields(fields: Json, orientation: np.ndarray) -> Json:
    """Restate phase encoding and slice timing for axes that a nibabel `orientation` changes."""
    fields = dict(fields)
    for key in ("PhaseEncodingDirection", "PhaseEncodingAxis"):
        if fields.get(key) in DIRECTIONS:
            direction = _reorient(fields[key], orientation)
            fields[key] = direction[0] if key == "PhaseEncodingAxis" else direction
    rows = fields.get("pe_scheme")
    if isinstance(rows, list) and all(_is_vector(row) and len(row) >= 3 for row in rows):
        axes = [(axis, int(orientation[axis, 1])) for axis in orientation[:, 0].argsort()]
        fields["pe_scheme"] = [[*(row[a] * sign for a, sign in axes), *row[3:]] for row in rows]
    timing = fields.get("SliceTiming")
    stated = fields.get("SliceEncodingDirection")
    before = stated or "k"
    if (timing or stated) and before in DIRECTIONS:
        after = _reorient(before, orientation)
        if isinstance(timing, list) and after[1:] != before[1:]:
            fields["SliceTiming"] = timing[::-1]  # since many programs ignore a minus sign
            after = after[0] + before[1:]
        if stated or after != "k":
            fields["SliceEncodingDirection"] = after
    return fields


def _reorient(direction: str, orientation: np.ndarray) -> str:
    axis, sign = orientation["ijk".index(direction[0])]
    return "ijk"[axis] + ("-" if (sign < 0) != direction.endswith("-") else "")


def _is_vector(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(item, int | float) for item in value)


def _parse_line(line: str) -> object:
    if line in ("true", "false"):
        return line == "true"
    words = re.split(r"\s*,\s*|\s+", line)
    if not all(_NUMBER.fullmatch(word) and math.isfinite(float(word)) for word in words):
        return line
    numbers = list(map(json.loads, words))
    return numbers if len(numbers) > 1 else numbers[0]

"""A user's image of labels, and the table of their names."""

import csv
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from pydra_difusion.scan.formats import Image, on_grid_of, open_image
from pydra_difusion.support.errors import refusal
from pydra_difusion.support.files import PathLike, read_text

_MAX_LABELS = 5000
_MAX_EXACT = 2**24  # of the whole numbers in a float32
_NUMBER = re.compile(r"\+?(\d{1,9})(?:[.,]0*)?")
_NUMBER_COLUMNS = ("index", "id", "number", "no", "value", "label")
_NAME_COLUMNS = ("name", "label name", "region", "structure", "label")
_RESERVED = ("detail", "unavailable", "n/a", "brain", "white_matter")  # by the metrics
_CURE = "Give a number and a name on each line, as in a BIDS dseg.tsv or a FreeSurfer table"


class Labels(NamedTuple):
    """Each voxel's number, or 0 for none; and a name of its own for each number that occurs."""

    values: np.ndarray
    names: dict[int, str]


def read_labels(path: PathLike, scan: Image, table: PathLike | None = None) -> Labels:
    """An image of whole numbers on the grid of `scan`, named by a `table` or by their numbers."""
    image = on_grid_of(open_image(path), scan)
    if image.shape[3] > 1 or image.is_complex:
        cause = "holds complex values" if image.is_complex else f"has {image.shape[3]} volumes"
        raise refusal(path, cause, "Give one volume, with a whole number for each region")
    stored = np.nan_to_num(image.read()[..., 0], posinf=-1, neginf=-1)
    values = stored.round()
    if abs(stored - values).max() > 0.01 or values.min() < 0 or values.max() > _MAX_EXACT:
        cause = f"has values that are no whole numbers from 0 to {_MAX_EXACT}"
        raise refusal(path, cause, "Resample labels with nearest-neighbour interpolation")
    numbers = np.unique(values[values > 0]).astype(int).tolist()
    if not 0 < len(numbers) <= _MAX_LABELS:
        cause = f"has {len(numbers)} labels besides 0"
        raise refusal(path, cause, f"Give an image of 1 to {_MAX_LABELS} regions")
    known = read_names(table) if table else {}
    if table and not known.keys() & set(numbers):
        raise refusal(table, f"names none of the labels in {image.path.name}", "Give their table")
    names = {number: known.get(number) or f"label {number}" for number in numbers}
    uses = Counter([*names.values(), *_RESERVED])
    distinct = {n: name if uses[name] == 1 else f"{name} ({n})" for n, name in names.items()}
    return Labels(values.astype(np.int32), distinct)


def read_names(path: PathLike) -> dict[int, str]:
    """Names by number. Without a header that tells the columns, they are the first two."""
    lines = [
        (place, line)
        for place, line in enumerate(read_text(path).split("\n"), 1)
        if line.strip(' \t,;"') and not line.lstrip().startswith("#")
    ]
    delimiter, columns = _delimiter([line for _, line in lines]), (0, 1)
    names: dict[int, str] = {}
    for place, line in lines:
        cells = _cells(line, delimiter)
        number, name = ([*cells, *[""] * max(columns)][column] for column in columns)
        if found := _NUMBER.fullmatch(number):
            if names.setdefault(int(found[1]), name) != name:
                cause = f"line {place} gives label {found[1]} a second name"
                raise refusal(path, cause, "Keep one of them")
        elif names:
            raise refusal(path, f"line {place} has {number[:30]!r} for a label's number", _CURE)
        else:
            columns = _columns(cells) or columns
    if not any(names.values()):
        raise refusal(path, "names no label", _CURE)
    return names


def _delimiter(lines: list[str]) -> str | None:
    """The one that most lines have, if it follows their number; None for white space."""
    if 2 * sum(bool(re.match(r"\s*\d+ +[^\s,;|]", line)) for line in lines) > len(lines):
        return None
    return next((d for d in "\t;,|" if 2 * sum(d in line for line in lines) > len(lines)), None)


def _cells(line: str, delimiter: str | None) -> list[str]:
    """Where white space parts them, a name runs on to the end of the line or to its colour."""
    if delimiter:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        return [" ".join(cell.split()) for cell in cells]
    number, _, rest = " ".join(line.split()).partition(" ")
    return [number, re.sub(r"( [\d.]+){3,}$", "", rest).strip('"')]


def _columns(header: list[str]) -> tuple[int, int] | None:
    """The places of the number and the name, if this is a header that tells them."""
    words = [word.lower().replace("_", " ").rstrip(".:") for word in header]
    number = next((words.index(word) for word in _NUMBER_COLUMNS if word in words), None)
    names = (words.index(word) for word in _NAME_COLUMNS if word in words)
    name = next((place for place in names if place != number), None)
    return None if number is None or name is None else (number, name)

"""The table that names labels: that of BIDS, FreeSurfer or ITK-SNAP, or a spreadsheet's.

A column is chosen by its heading, or because no other could be meant. It is never guessed.
"""

import csv
import re
from itertools import dropwhile
from typing import NamedTuple

from pydra_difusion.support.errors import refusal
from pydra_difusion.support.files import PathLike, read_text

_WHOLE = re.compile(r"\+?(\d{1,9})(?![.,]000$)(?:[.,]0*)?")  # 1,000 may be one or a thousand
_NUMERIC = re.compile(r"[+-]?\d[\d.,]*([eE][+-]?\d+)?")
_COMMENT = re.compile(r"\s*(sep=|#(?![0-9a-fA-F]{6}[\t,;]))")  # but not a colour like #ff0000
# Headings are matched in lower case, and with nothing but their letters.
_OF_REGION = "(label|roi|region|structure)"
_NUMBER_HEADING = re.compile(rf"{_OF_REGION}?(index|idx|id|value|code)|label(number|no)?")
_NAME_HEADING = re.compile(rf"{_OF_REGION}?name")
_REGION_HEADING = re.compile(_OF_REGION)
_ROW_INDEX_HEADING = re.compile("(unnamed)?")  # as pandas and R write it
_CURE = "Give a number and a name on each line, as in a BIDS dseg.tsv or a FreeSurfer table"

#: The cells of each line, by its number.
Rows = dict[int, list[str]]


class _Column(NamedTuple):
    title: str  # for a message
    heading: str | None  # None if the table has no header
    cells: tuple[str, ...]

    def is_headed(self, pattern: re.Pattern[str]) -> bool:
        return self.heading is not None and _reads(self.heading, pattern)

    def holds(self, pattern: re.Pattern[str]) -> bool:
        """Whether half of its cells or more are of this form."""
        return 2 * sum(bool(pattern.fullmatch(cell)) for cell in self.cells) >= len(self.cells)


def _reads(heading: str, pattern: re.Pattern[str]) -> bool:
    return bool(pattern.fullmatch(re.sub(r"[\W\d_]", "", heading.lower())))


def read_names(path: PathLike) -> dict[int, str]:
    """Names by number."""
    rows, delimiter = _read_rows(path)
    header, rows = _split_header(path, rows, delimiter)
    columns = _columns(header, rows if header else _without_extras(rows, delimiter))
    numbers = _number_column(path, columns)
    texts = _name_column(path, [column for column in columns if column is not numbers])
    names: dict[int, str] = {}
    for line, number, name in zip(rows, numbers.cells, texts.cells, strict=True):
        if not (found := _WHOLE.fullmatch(number)):
            raise refusal(path, f"line {line} has {number[:30]!r} for a label's number", _CURE)
        if name and names.setdefault(int(found[1]), name) != name:
            cause = f"line {line} gives label {found[1]} a second name"
            raise refusal(path, cause, "Keep one of them")
    if not names:
        raise refusal(path, "names no label", _CURE)
    return names


def _read_rows(path: PathLike) -> tuple[Rows, str]:
    """The lines that are neither empty nor comments, and what parts their cells."""
    lines = {
        number: line
        for number, line in enumerate(read_text(path).split("\n"), 1)
        if line.strip(' \t,;"') and not _COMMENT.match(line)
    }
    delimiter, rows = _delimiter(list(lines.values())), {}
    for number, line in lines.items():
        text = " ".join(line.split()) if delimiter == " " else line
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        rows[number] = [" ".join(cell.split()) for cell in cells]
    return rows, delimiter


def _delimiter(lines: list[str]) -> str:
    """The one that most lines have outside quotes, unless a space follows their number."""
    bare = [re.sub(r'"[^"]*"', "text", line) for line in lines]
    if 2 * sum(bool(re.match(r"\s*\d+ +[^\s,;|]", line)) for line in bare) > len(bare):
        return " "
    return next((d for d in "\t;,|" if 2 * sum(d in line for line in bare) > len(bare)), " ")


def _split_header(path: PathLike, rows: Rows, delimiter: str) -> tuple[list[str] | None, Rows]:
    """The header, if there is one that heads every column; and the rows from the first label on."""
    numeric = [column for column in _columns(None, rows) if column.holds(_NUMERIC)]
    if not numeric:
        raise refusal(path, "names no label", _CURE)
    start = next(row for row, cell in enumerate(numeric[0].cells) if _NUMERIC.fullmatch(cell))
    above, lines = list(rows.values())[:start], list(rows)[start:]
    body = {line: _without_empty_end(rows[line]) for line in lines}
    if not above:
        return None, body
    # A title may stand above the header, and a row of units below it.
    known = [row for row in above if any(_reads(cell, _NUMBER_HEADING) for cell in row)]
    header, widths = (known or above)[-1], set(map(len, body.values()))
    if len(numeric) > 1 and widths == {len(header) + 1}:  # R gives its row index no cell
        return ["", *header], body
    fits = widths == {len(header)} if delimiter == " " else max(widths) <= len(header)
    return header if fits else None, body


def _without_empty_end(cells: list[str]) -> list[str]:
    return [*dropwhile(lambda cell: not cell, reversed(cells))][::-1]


def _without_extras(rows: Rows, delimiter: str) -> Rows:
    """Rows that have no header, without their colours and with each name in one cell."""
    rows = {line: _without_colour([*filter(None, cells)]) for line, cells in rows.items()}
    if delimiter != " ":
        return rows
    are_numbers = [column.holds(_WHOLE) for column in _columns(None, rows)]
    name = [*are_numbers, False].index(False)
    return {line: [*cells[:name], " ".join(cells[name:])] for line, cells in rows.items()}


def _without_colour(cells: list[str]) -> list[str]:
    """ITK-SNAP has six numbers before the name, and FreeSurfer three or more after it."""
    kinds = "".join("0" if _NUMERIC.fullmatch(cell) else "a" for cell in cells)
    if kinds.startswith("0" * 7):
        return [cells[0], *cells[7:]]
    return cells[: kinds.index("a000") + 1] if "a000" in kinds else cells


def _columns(header: list[str] | None, rows: Rows) -> list[_Column]:
    columns = []
    for place in range(len(header) if header else max(map(len, rows.values()), default=0)):
        heading = header[place] if header else None
        cells = tuple(row[place] if place < len(row) else "" for row in rows.values())
        columns.append(_Column(repr(heading) if heading else f"column {place + 1}", heading, cells))
    return columns


def _number_column(path: PathLike, columns: list[_Column]) -> _Column:
    numeric = [each for each in columns if each.holds(_NUMERIC)]
    headed = [each for each in numeric if each.is_headed(_NUMBER_HEADING)]
    whole = [each for each in numeric if each.holds(_WHOLE)]
    possible = headed or [each for each in whole if not each.is_headed(_ROW_INDEX_HEADING)]
    return _only(path, "numbers", possible)


def _name_column(path: PathLike, columns: list[_Column]) -> _Column:
    headed = [each for each in columns if each.is_headed(_NAME_HEADING)]
    texts = [each for each in columns if any(each.cells) and not each.holds(_NUMERIC)]
    regions = [each for each in texts if each.is_headed(_REGION_HEADING)]
    return _only(path, "names", headed or regions or texts)


def _only(path: PathLike, what: str, possible: list[_Column]) -> _Column:
    """The one column that could hold `what`. Columns of equal cells count as one."""
    if not possible:
        raise refusal(path, f"has no column that is headed as its labels' {what}", _CURE)
    if len({column.cells for column in possible}) > 1:
        cause = f"its labels' {what} could be in {' or '.join(each.title for each in possible)}"
        raise refusal(path, cause, "Keep two columns, or head just the right two index and name")
    return possible[0]

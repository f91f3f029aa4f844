"""Read the names of labels: a BIDS, FreeSurfer or ITK-SNAP lookup table, or a spreadsheet's.

A column is chosen by its heading, or because no other could be meant. It is never guessed.
"""

import csv
import re
from itertools import zip_longest

from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import PathLike, read_text

_WHOLE = re.compile(r"\+?(\d{1,9})(?![.,]000$)(?:[.,]0*)?")  # 1,000 may be one or a thousand
_NUMERIC = re.compile(r"[+-]?\d[\d.,]*([eE][+-]?\d+)?")
#: A comment, but not a colour like #ff0000; Excel's hint of the delimiter; or an empty row.
_SKIPPED = re.compile(r"""\s*(sep=|#(?![0-9a-fA-F]{6}[\t,;])|[\s,;"]*$)""")
# Headings are matched in lower case, and with nothing but their letters.
_REGION = "(label|roi|region|structure)"
_NUMBER_HEADING = rf"{_REGION}?(index|idx|id|value|code)|label(number|no)?"
_NAME_HEADING = rf"{_REGION}?name"
_NOT_ROW_INDEX = "(?!unnamed$).+"  # pandas and R leave that of their row index empty or "Unnamed"
_HINT = "Give a number and a name on each line, as in a BIDS dseg.tsv or a FreeSurfer table"

#: The cells of each row, by its line number.
Rows = dict[int, list[str]]
#: A heading and its cells.
Column = tuple[str, tuple[str, ...]]


def read_names(path: PathLike) -> dict[int, str]:
    """Return each label's name, by its number."""
    headings, rows = _read_table(path)
    columns = [(c[0], c[1:]) for c in zip_longest(headings, *rows.values(), fillvalue="")]
    numeric = _mostly(_NUMERIC, columns)
    text = [column for column in columns if column not in numeric and any(column[1])]
    whole = _mostly(_WHOLE, numeric)
    could_be_numbers = _headed(_NUMBER_HEADING, numeric) or _headed(_NOT_ROW_INDEX, whole)
    could_be_names = _headed(_NAME_HEADING, columns) or _headed(_REGION, text) or text
    numbers = _only(path, "numbers", could_be_numbers)
    texts = _only(path, "names", could_be_names)
    names: dict[int, str] = {}
    for line, number, name in zip(rows, numbers, texts, strict=True):
        if not (match := _WHOLE.fullmatch(number)):
            raise InputError(path, f"line {line} has {number[:30]!r} for a label's number", _HINT)
        if name and names.setdefault(int(match[1]), name) != name:
            cause = f"line {line} gives label {match[1]} a second name"
            raise InputError(path, cause, "Keep one of them")
    if not names:
        raise InputError(path, "names no label", _HINT)
    return names


def _read_table(path: PathLike) -> tuple[list[str], Rows]:
    """Return the headings, as a message shows them, and the rows from the first number on."""
    numbered = enumerate(read_text(path).split("\n"), 1)
    lines = {number: line for number, line in numbered if not _SKIPPED.match(line)}
    delimiter = _delimiter(list(lines.values()))
    header: list[str] = []
    rows: Rows = {}
    for number, line in lines.items():
        line = " ".join(line.split()) if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        cells = [" ".join(cell.split()) for cell in cells]
        if rows or "0" in _kinds(cells):
            rows[number] = cells
        else:
            header = cells  # a title may stand above it
    if not rows:
        raise InputError(path, "names no label", _HINT)
    kinds = list(map(_kinds, rows.values()))
    widths = set(map(len, kinds))
    if header and widths == {len(header) + 1} and all(row.count("0") > 1 for row in kinds):
        header.insert(0, "")  # R gives its row index no heading
    if widths == {len(header)} or (delimiter != " " and max(widths) <= len(header)):
        return list(map(repr, header)), rows
    rows = {number: _without_colour(cells) for number, cells in rows.items()}
    if delimiter == " ":  # a name may have spaces too, so all after the leading numbers is one cell
        start = min((_kinds(cells) + "a").index("a") for cells in rows.values())
        rows = {number: [*row[:start], " ".join(row[start:])] for number, row in rows.items()}
    return [f"column {index + 1}" for index in range(max(widths))], rows


def _delimiter(lines: list[str]) -> str:
    """Return the one that most lines have outside quotes, unless a space follows their number."""
    bare = [re.sub(r'"[^"]*"', "text", line) for line in lines]
    for delimiter, pattern in ((" ", r"^\s*\d+ +[^\s,;|]"), *((d, f"[{d}]") for d in "\t;,|")):
        if 2 * sum(bool(re.search(pattern, line)) for line in bare) > len(bare):
            return delimiter
    return " "


def _kinds(cells: list[str]) -> str:
    """Spell a row with 0 for each number and a for each text."""
    return "".join("0" if _NUMERIC.fullmatch(cell) else "a" for cell in cells if cell)


def _without_colour(cells: list[str]) -> list[str]:
    """ITK-SNAP has six numbers before the name, and FreeSurfer three or more after it."""
    cells = [cell for cell in cells if cell]
    kinds = _kinds(cells)
    if kinds.startswith("0" * 7):
        return [cells[0], *cells[7:]]
    return cells[: kinds.index("a000") + 1] if "a000" in kinds else cells


def _mostly(pattern: re.Pattern[str], columns: list[Column]) -> list[Column]:
    """Return the columns of which at least half of the cells match."""
    return [
        (heading, cells)
        for heading, cells in columns
        if 2 * sum(bool(pattern.fullmatch(cell)) for cell in cells) >= len(cells)
    ]


def _headed(pattern: str, columns: list[Column]) -> list[Column]:
    return [c for c in columns if re.fullmatch(pattern, re.sub(r"[\W\d_]", "", c[0].lower()))]


def _only(path: PathLike, what: str, columns: list[Column]) -> tuple[str, ...]:
    """Return the cells of the one column that could hold `what`. Equal columns count as one."""
    if not columns:
        raise InputError(path, f"has no column that is headed as its labels' {what}", _HINT)
    headings, cells = zip(*columns, strict=True)
    if len(set(cells)) > 1:
        cause = f"its labels' {what} could be in {' or '.join(headings)}"
        raise InputError(path, cause, "Keep two columns, or head just the right two index and name")
    return cells[0]

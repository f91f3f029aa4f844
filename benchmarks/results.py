"""The one file of figures, which the benchmarks write, and from which the manual's tables come.

    python -m benchmarks.results

fills each block of a page that lies between ``<!-- results: PART -->`` and ``<!-- end -->``.
``A + B`` sets the columns of two parts side by side, and ``PART | CASE`` takes one case's rows.
"""

import json
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path

from pydra_difusion.support.files import Json

ROOT = Path(__file__).parent.parent
RESULTS = Path(__file__).with_name("results.json")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_BLOCK = re.compile(r"(<!-- results: ([^>]*) -->\n).*?(<!-- end -->)", re.DOTALL)


def load_results() -> Json:
    """Each part's rows, of which the first is its header, and the commit that was measured."""
    return json.loads(RESULTS.read_text())


def record(part: str, rows: Sequence[Sequence[str]]) -> None:
    """Replace the figures of one part."""
    answer = subprocess.run(["git", "rev-parse", "--short", "HEAD"], capture_output=True, cwd=ROOT)
    results = load_results() | {part: {"commit": answer.stdout.decode().strip(), "rows": rows}}
    text = json.dumps(dict(sorted(results.items())), indent=1, ensure_ascii=False)
    one_line_a_row = re.sub(r"\[\n\s+([^\[\]]*?)\n\s+\]", _on_one_line, text)
    RESULTS.write_text(one_line_a_row + "\n")


def _on_one_line(row: re.Match[str]) -> str:
    return "[" + re.sub(r"\n\s+", " ", row[1]) + "]"


def markdown(rows: Sequence[Sequence[str]]) -> str:
    """A table whose first row is its header."""
    header, *body = (f"| {' | '.join(row)} |\n" for row in rows)
    return "".join([header, "|---" * len(rows[0]) + "|\n", *body])


def filled(page: str, results: Json) -> str:
    """The text of a page, with the current figures in each of its blocks."""
    return _BLOCK.sub(lambda block: block[1] + _table(block[2], results) + block[3], page)


def _table(request: str, results: Json) -> str:
    names, _, case = (text.strip() for text in request.partition("|"))
    parts = [results[name.strip()] for name in names.split("+")]
    rows = parts[0]["rows"]
    for part in parts[1:]:
        rows = [[*ours, *theirs[2:]] for ours, theirs in zip(rows, part["rows"], strict=True)]
    if case:
        rows = [row[1:] for row in (rows[0], *(row for row in rows if row[0] == case))]
    commits = " and ".join(dict.fromkeys(part["commit"] for part in parts))
    how = f"`make benchmark PARTS='{' '.join(names.replace('+', ' ').split())}'`"
    return f"\n{markdown(rows)}\n*Measured by {how}, at commit {commits}.*\n\n"


def write_pages() -> None:
    """Bring every page up to date."""
    for page in PAGES:
        if (text := filled(page.read_text(), load_results())) != page.read_text():
            page.write_text(text)


if __name__ == "__main__":
    write_pages()

"""The box in a run's own page that says why a summary of the study flagged it."""

import re

from pydra_difusion.report.study.rows import Row
from pydra_difusion.support.files import fingerprint

#: The name of the summary of a whole study. That of a part has more.
WHOLE_STUDY = "group"


def with_flag(page: bytes, row: Row, summary: str) -> bytes:
    """Give a run's page the box of this `summary`, under its heading, or none if it is sound.

    The summary of the whole study replaces every earlier box, and that of a part only its own.
    """
    from pydra_difusion.report.page import render

    mark = fingerprint(summary)
    page = without_flags(page) if summary == WHOLE_STUDY else without_flags(page, mark)
    if not row.reasons:
        return page
    box = f"<!--flag {mark}-->{render('group_flag.html', row=row, summary=summary)}<!--/flag-->"
    top, end_of_heading, rest = page.partition(b"</h1>")
    return top + end_of_heading + box.encode(errors="backslashreplace") + rest


def without_flags(page: bytes, mark: str = r"\w+") -> bytes:
    """Return the page as it was written; or without the box of one `mark` alone."""
    return re.sub(f"<!--flag {mark}-->.*?<!--/flag-->".encode(), b"", page, flags=re.DOTALL)

"""A dataset's ``.bidsignore``, which has the syntax of ``.gitignore``. PyBIDS does not read it."""

import os
from pathlib import Path

from pathspec import GitIgnoreSpec

from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import read_text


class BidsIgnore:
    """The files that a dataset says are no part of it."""

    def __init__(self, root: Path) -> None:
        self.root = root
        path = root / ".bidsignore"
        lines = read_text(path).splitlines() if os.path.lexists(path) else ()
        try:
            self._patterns = GitIgnoreSpec.from_lines(map(str.strip, lines))
        except ValueError as error:
            hint = "Write it as in .gitignore, with / between folders"
            raise InputError(path, f"has a line that is no pattern ({error})", hint) from None

    def __contains__(self, path: Path) -> bool:
        """As in Git, nothing can be taken back out of a folder that is listed."""
        path = path.relative_to(self.root)
        folders = [f"{folder.as_posix()}/" for folder in path.parents[:-1]]
        return any(map(self._patterns.match_file, [*folders, path.as_posix()]))

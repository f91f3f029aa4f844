"""A dataset's ``.bidsignore``, which has the syntax of ``.gitignore``. PyBIDS does not read it."""

import os
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from pydra_difusion.files import read_text


class BidsIgnore:
    """The files that a dataset says are no part of it."""

    def __init__(self, root: Path) -> None:
        self.root, path = root, root / ".bidsignore"
        lines = map(str.strip, read_text(path).splitlines() if os.path.lexists(path) else ())
        self.patterns = [line for line in lines if line and not line.startswith("#")]

    def __contains__(self, path: Path) -> bool:
        names = path.relative_to(self.root).parts
        return any(self._lists(names[:n], n < len(names)) for n in range(1, len(names) + 1))

    def _lists(self, names: Sequence[str], is_folder: bool) -> bool:
        """The last pattern that matches decides."""
        for line in reversed(self.patterns):
            pattern = line.removeprefix("!")
            if pattern.endswith("/") and not is_folder:
                continue
            pattern = pattern.removesuffix("/")
            globs = pattern.removeprefix("/").split("/") if "/" in pattern else ["**", pattern]
            if _matches(globs, names):
                return not line.startswith("!")
        return False


def _matches(globs: Sequence[str], names: Sequence[str]) -> bool:
    if not globs or not names:
        return not globs and not names
    if globs[0] == "**":
        return len(globs) == 1 or any(_matches(globs[1:], names[n:]) for n in range(len(names)))
    return fnmatchcase(names[0], globs[0]) and _matches(globs[1:], names[1:])

"""Deciding whether an output is an input. Whatever replaces or removes a file asks here."""

import os
from collections.abc import Iterable
from contextlib import suppress

from pydra_difusion.support.errors import refusal
from pydra_difusion.support.files import PathLike


class Inputs:
    """The files that a run reads, known by resolved path and by file identity."""

    def __init__(self, paths: Iterable[PathLike | None]) -> None:
        self._keys = {key for p in paths if p and os.path.lexists(p) for key in file_keys(p)}

    def protect(self, output: PathLike) -> None:
        """Refuse an `output` that is one of them, however it is spelt or linked."""
        if not self._keys.isdisjoint(file_keys(output)):
            cure = "Choose another name for the output"
            raise refusal(output, "is an input, which is never replaced", cure)


def file_keys(path: PathLike) -> set[str | tuple[int, int]]:
    """What two names of one file have in common: the resolved path, or the device and inode.

    The path is resolved first, since ``new/../a`` does not exist until writing has made ``new``.
    """
    resolved = os.path.realpath(path)
    with suppress(OSError):
        found = os.stat(resolved)
        if found.st_ino:  # some network file systems give every file 0
            return {resolved, (found.st_dev, found.st_ino)}
    return {resolved}

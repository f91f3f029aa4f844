"""Read users' files with clear errors, and write files atomically."""

import functools
import hashlib
import json
import os
import shutil
import stat
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from pydra_difusion.support.errors import DifusionError, InputError, one_line

PathLike = str | os.PathLike[str]
#: A JSON object, as it is read or about to be written.
Json = dict[str, Any]
MAX_TEXT_BYTES = 2**20
_MAX_TABLE_BYTES = 2**26  # a large study's participants, or a sidecar with every slice's header


def readable(path: PathLike) -> Path:
    """Return `path`. Refuse it unless it is a regular file that can be opened."""
    path = Path(path)
    try:
        if path.is_symlink() and not path.exists():
            hint = "Fetch its content (with DataLad: datalad get) or repair the link"
            raise InputError(path, "is a link to a file that is not there", hint)
        if not path.is_file():
            cause = "is not a regular file" if path.exists() else "does not exist"
            raise InputError(path, cause, "Check the path")
        path.open("rb").close()
    except OSError as error:
        raise InputError(
            path, f"cannot be read ({error.strerror})", "Check its permissions"
        ) from None
    return path


def read_text(path: PathLike) -> str:
    """Read a small text file in UTF-8, UTF-16 or UTF-32, with any line ends."""
    path = readable(path)
    limit = _MAX_TABLE_BYTES if path.suffix in (".tsv", ".json") else MAX_TEXT_BYTES
    hint = "Check that it is the right file"
    if path.stat().st_size > limit:
        raise InputError(path, f"is over the {limit // 2**20} MB limit for a text file", hint)
    try:
        text = path.read_text(json.detect_encoding(path.read_bytes()))
    except UnicodeDecodeError as error:
        cause = f"is not Unicode text (at byte {error.start})"
        raise InputError(path, cause, f"{hint}, and save it as UTF-8") from None
    if "\0" in text:
        raise InputError(path, "is not a text file", hint)
    return text


def read_json(path: PathLike) -> Json:
    """Read a user's JSON file that holds one object."""
    try:
        content = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(
            path, f"is not valid JSON ({error})", "Correct it in a text editor"
        ) from None
    if not isinstance(content, dict):
        raise InputError(path, "does not hold a JSON object", "Correct it in a text editor")
    return content


def load_json(path: PathLike) -> Json:
    """Read a JSON file that this package wrote."""
    return json.loads(Path(path).read_bytes())


def digest(path: PathLike) -> str:
    """Return the SHA-256 of a file. That of a large file is cached until the file changes."""
    found = os.stat(path)
    stamp = (found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)
    compute = _digest if found.st_size > MAX_TEXT_BYTES else _digest.__wrapped__
    return compute(os.path.realpath(path), stamp)


@functools.lru_cache(maxsize=16384)
def _digest(path: str, stamp: tuple[int, ...]) -> str:
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def fingerprint(*parts: object) -> str:
    """Return a short, stable hash of values whose `repr` is stable."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


class Inputs:
    """The files that a run reads. Code that replaces or removes a file calls `protect` first."""

    def __init__(self, paths: Iterable[PathLike | None]) -> None:
        self._identities = {
            key for path in paths if path and os.path.lexists(path) for key in _identities(path)
        }

    def protect(self, output: PathLike) -> None:
        """Refuse an `output` that is one of them, however it is spelt or linked."""
        if not self._identities.isdisjoint(_identities(output)):
            hint = "Choose another name for the output"
            raise InputError(output, "is an input, which is never replaced", hint)

    @contextmanager
    def protected(self) -> Iterator[None]:
        """Make every `atomic_write` in the block call `protect`."""
        token = _PROTECTED.set(self)
        try:
            yield
        finally:
            _PROTECTED.reset(token)


_PROTECTED: ContextVar[Inputs | None] = ContextVar("inputs", default=None)


def _identities(path: PathLike) -> set[str | tuple[int, int]]:
    """Return what identifies a file under any name: its resolved path, and its device and inode.

    The path is resolved first, since ``new/../a`` does not exist until writing has made ``new``.
    """
    resolved = os.path.realpath(path)
    with suppress(OSError):
        found = os.stat(resolved)
        if found.st_ino:  # some network file systems give every file 0
            return {resolved, (found.st_dev, found.st_ino)}
    return {resolved}


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a hidden name to write to; it becomes `path` only if the block ends well."""
    path = Path(path)
    if inputs := _PROTECTED.get():
        inputs.protect(path)
    partial = path.with_name(f".difusion-{uuid.uuid4().hex[:12]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        cause = f"{path}: could not be written ({error.strerror or error})"
        raise DifusionError(one_line(f"{cause}. Free space or choose another place.")) from error
    finally:
        if os.path.lexists(partial):
            partial.unlink()


def write_text(path: PathLike, text: str) -> Path:
    """Write UTF-8 text, atomically."""
    with atomic_write(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")
    return Path(path).absolute()


def write_json(path: PathLike, content: object) -> Path:
    """Write JSON atomically. Arrays become lists, and a number that is not finite null."""
    lenient = json.dumps(content, default=lambda array: array.tolist())
    strict = json.loads(lenient, parse_constant=lambda _: None)
    return write_text(path, json.dumps(strict, indent=2) + "\n")


def copy(source: PathLike, target: PathLike) -> Path:
    """Copy a file's content, atomically."""
    with atomic_write(target) as partial:
        shutil.copyfile(source, partial)
    return Path(target).absolute()


def make_folder(path: Path) -> Path:
    """Make a cache folder and its parents, and `share` each."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        share(path)
    return path


def share(path: Path) -> None:
    """Make `path` group-writable, recursively, if its folder is."""
    with suppress(OSError):  # what is another user's was shared by them
        folder = path.parent.stat()
        if path.is_symlink() or not folder.st_mode & stat.S_IWGRP or folder.st_mode & stat.S_ISVTX:
            return
        if path.stat().st_gid != folder.st_gid:
            os.chown(path, -1, folder.st_gid)
        rights = stat.S_IRWXG | stat.S_ISGID if path.is_dir() else stat.S_IRGRP | stat.S_IWGRP
        path.chmod(path.stat().st_mode | rights)
        for inner in path.glob("*"):
            share(inner)

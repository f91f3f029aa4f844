"""Reading users' files with care, and writing files atomically."""

import functools
import hashlib
import json
import math
import os
import shutil
import stat
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from pydra_difusion.support.errors import DifusionError, one_line, refusal

PathLike = str | os.PathLike[str]
#: A JSON object, as it is read or about to be written.
Json = dict[str, Any]
MAX_TEXT_BYTES = 2**20
_MAX_TABLE_BYTES = 2**26  # a large study's participants, or a sidecar with every slice's header


def readable(path: PathLike) -> Path:
    """`path`, once it is known to be a regular file that can be opened."""
    path = Path(path)
    try:
        if path.is_symlink() and not path.exists():
            cure = "Fetch its content (with DataLad: datalad get) or mend the link"
            raise refusal(path, "is a link to a file that is not there", cure)
        if not path.is_file():
            cause = "is not a regular file" if path.exists() else "does not exist"
            raise refusal(path, cause, "Check the path")
        path.open("rb").close()
    except OSError as error:
        raise refusal(path, f"cannot be read ({error.strerror})", "Check its permissions") from None
    return path


def read_text(path: PathLike) -> str:
    """A small text file, in UTF-8, UTF-16 or UTF-32, with plain line ends."""
    limit = _MAX_TABLE_BYTES if Path(path).suffix in (".tsv", ".json") else MAX_TEXT_BYTES
    with readable(path).open("rb") as stream:
        raw = stream.read(limit + 1)
    if len(raw) > limit:
        cause = f"is over the {limit // 2**20} MB limit for a text file"
        raise refusal(path, cause, "Check that it is the right file")
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError as error:
        cause = f"is not Unicode text (at byte {error.start})"
        cure = "Check that it is the right file, and save it as UTF-8"
        raise refusal(path, cause, cure) from None
    if "\0" in text:
        raise refusal(path, "is not a text file", "Check that it is the right file")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_json(path: PathLike) -> Json:
    """A user's JSON file that holds one object."""
    try:
        content = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise refusal(path, f"is not valid JSON ({error})", "Mend it in a text editor") from None
    if not isinstance(content, dict):
        raise refusal(path, "does not hold a JSON object", "Mend it in a text editor")
    return content


def load_json(path: PathLike) -> Json:
    """A JSON file that this package wrote."""
    return json.loads(Path(path).read_bytes())


def digest(path: PathLike) -> str:
    """SHA-256 of a file's content. A large file is read once for as long as it is untouched."""
    found = os.stat(path)
    stamp = (found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)
    compute = _digest if found.st_size > MAX_TEXT_BYTES else _digest.__wrapped__
    return compute(os.path.realpath(path), stamp)


@functools.lru_cache(maxsize=16384)
def _digest(path: str, stamp: tuple[int, ...]) -> str:
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def fingerprint(*parts: object) -> str:
    """A short, stable name for values whose `repr` is stable."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


class Inputs:
    """The files that a run reads. Whatever replaces or removes a file asks `protect` first."""

    def __init__(self, paths: Iterable[PathLike | None]) -> None:
        self._keys = {
            key for path in paths if path and os.path.lexists(path) for key in _keys(path)
        }

    def protect(self, output: PathLike) -> None:
        """Refuse an `output` that is one of them, however it is spelt or linked."""
        if not self._keys.isdisjoint(_keys(output)):
            cure = "Choose another name for the output"
            raise refusal(output, "is an input, which is never replaced", cure)

    @contextmanager
    def protected(self) -> Iterator[None]:
        """Have every `atomic_write` of the block ask."""
        token = _PROTECTED.set(self)
        try:
            yield
        finally:
            _PROTECTED.reset(token)


_PROTECTED: ContextVar[Inputs | None] = ContextVar("inputs", default=None)


def _keys(path: PathLike) -> set[str | tuple[int, int]]:
    """What two names of one file have in common: the resolved path, or the device and inode.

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
    """Write strict JSON, atomically: a number that is not finite becomes null."""
    return write_text(path, json.dumps(_plain(content), indent=2, allow_nan=False) + "\n")


def copy(source: PathLike, target: PathLike) -> Path:
    """Copy a file's content, atomically."""
    with atomic_write(target) as partial:
        shutil.copyfile(source, partial)
    return Path(target).absolute()


def make_folder(path: Path) -> Path:
    """Make a folder of a cache, and its parents, each of them `share`d."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        share(path)
    return path


def share(path: Path) -> None:
    """If its group may write to the folder that holds `path`, let it use all of `path` too."""
    with suppress(OSError):  # what is another user's was shared by them
        folder, own = path.parent.stat(), path.lstat()
        if not folder.st_mode & stat.S_IWGRP or folder.st_mode & stat.S_ISVTX:
            return
        if stat.S_ISLNK(own.st_mode):
            return
        if own.st_gid != folder.st_gid:
            os.chown(path, -1, folder.st_gid)
        is_folder = stat.S_ISDIR(own.st_mode)
        rights = stat.S_IRWXG | stat.S_ISGID if is_folder else stat.S_IRGRP | stat.S_IWGRP
        path.chmod(stat.S_IMODE(own.st_mode) | rights)
        for inner in path.iterdir() if is_folder else ():
            share(inner)


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

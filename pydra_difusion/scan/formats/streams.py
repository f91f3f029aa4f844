"""The bytes of image files: gzip, text headers, and the data file of a detached header."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from isal import igzip, isal_zlib

from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import PathLike, atomic_write, readable

COPY_AGAIN = "Copy or convert it again"
_MAX_HEADER_BYTES = 2**22


def is_gzip(path: PathLike) -> bool:
    """Whether a file's ending says that it is compressed."""
    return str(path).lower().endswith((".gz", ".mgz"))


@contextmanager
def open_binary(path: PathLike, compressed: bool, start: int = 0) -> Iterator[IO[bytes]]:
    """Open a file at the byte `start`, and decompress from there on if it is `compressed`."""
    with open(path, "rb") as stream:
        stream.seek(start)
        yield igzip.open(stream) if compressed else stream


@contextmanager
def read_errors(path: Path) -> Iterator[None]:
    """Turn a failure to read or decompress `path` into an `InputError`."""
    try:
        yield
    except (EOFError, OSError, zlib.error, isal_zlib.IsalError, struct.error):  # type: ignore[misc]
        raise InputError(path, "is cut short or damaged", COPY_AGAIN) from None


@contextmanager
def created(path: PathLike) -> Iterator[IO[bytes]]:
    """Write a file atomically, with gzip if its ending asks for that."""
    with (
        atomic_write(path) as partial,
        partial.open("wb") as file,
        gzipped(file) if is_gzip(path) else file as stream,
    ):
        yield stream


def gzipped(stream: IO[bytes]) -> IO[bytes]:
    """Compress into `stream`, with no name or time, so that equal images give equal files."""
    return igzip.IGzipFile("", "wb", 1, stream, mtime=0)  # type: ignore[return-value]


def read_header_lines(path: Path, name: str, magic: bytes, end: str) -> tuple[list[str], int]:
    """Return the lines of a text header between `magic` and `end`, and its size in bytes."""
    lines = []
    with open_binary(path, is_gzip(path)) as stream:
        if not stream.readline(64).startswith(magic):
            raise InputError(path, f"is not {name}", "Give it the ending of its format")
        while raw := stream.readline(_MAX_HEADER_BYTES):
            if stream.tell() >= _MAX_HEADER_BYTES:
                raise ValueError("it does not end within 4 MB")
            line = raw.decode("utf-8", "surrogateescape").rstrip("\r\n")
            if line.strip() == end:
                break
            lines.append(line)
        return lines, stream.tell()


def header_bytes(lines: list[str]) -> bytes:
    """Encode lines of a header. Bytes that were not UTF-8 on reading come back unchanged."""
    return "".join(f"{line}\n" for line in lines).encode("utf-8", "surrogateescape")


def detached_file(image: Path, name: str) -> Path:
    """Return the other file of `image`, which must be readable and lie in the same folder."""
    name = name.removeprefix("./")
    if not name or name.startswith(".") or {"/", "\\", "\0"} & set(name):
        cause = f"takes its voxels from {name[:120]!r}, which is hidden or outside its folder"
        raise InputError(
            image, cause, "Put that file beside the header, and name it with no folder"
        )
    try:
        return readable(image.with_name(name))
    except InputError as error:
        raise InputError(f"{error} It is a part of {image.name!r}.") from None

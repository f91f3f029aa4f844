"""The bytes of image files: compression, text headers, and the second file that one may name."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from isal import igzip, isal_zlib

from pydra_difusion.support.errors import InputError, refusal
from pydra_difusion.support.files import PathLike, atomic_write, readable

COPY_AGAIN = "Copy or convert it again"
MAX_TEXT_HEADER_BYTES = 2**22


def is_gzip(path: Path) -> bool:
    """Whether a file is compressed, whatever its name says."""
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


@contextmanager
def opened(path: Path, compressed: bool | None = None, start: int = 0) -> Iterator[IO[bytes]]:
    """A file's content from the byte `start` on, inflated. Damage becomes a refusal."""
    try:
        with path.open("rb") as stream:
            stream.seek(start)
            if is_gzip(path) if compressed is None else compressed:
                with igzip.open(stream, "rb") as inflated:
                    yield cast(IO[bytes], inflated)
            else:
                yield stream
    except InputError:
        raise
    except (EOFError, OSError, zlib.error, isal_zlib.IsalError, struct.error):  # type: ignore[misc]
        raise refusal(path, "is cut short or damaged", COPY_AGAIN) from None


@contextmanager
def created(path: PathLike) -> Iterator[IO[bytes]]:
    """A new file, written atomically, and compressed if its name asks for that."""
    with atomic_write(path) as partial, partial.open("wb") as stream:
        if str(path).lower().endswith((".gz", ".mgz")):
            with deflated(stream) as compressed:
                yield compressed
        else:
            yield stream


def deflated(stream: IO[bytes]) -> IO[bytes]:
    """A gzip stream that writes into `stream`, with no name or time in it."""
    return cast(IO[bytes], igzip.IGzipFile("", "wb", 1, stream, mtime=0))


def damaged(path: Path, detail: object) -> InputError:
    """The refusal of a header that makes no sense."""
    return refusal(path, f"has a damaged header ({str(detail)[:120]})", COPY_AGAIN)


def header_lines(path: Path, stream: IO[bytes], last: str) -> tuple[list[str], int]:
    """The lines up to the line `last` or the end of the file, and the bytes that they take."""
    lines, size = [], 0
    while raw := stream.readline(MAX_TEXT_HEADER_BYTES):
        if (size := size + len(raw)) >= MAX_TEXT_HEADER_BYTES:
            raise damaged(path, "it does not end within 4 MB")
        line = raw.decode("utf-8", "surrogateescape").rstrip("\r\n")
        if line.strip() == last:
            break
        lines.append(line)
    return lines, size


def header_bytes(lines: list[str]) -> bytes:
    """Lines as `header_lines` read them, whatever their encoding was."""
    return "".join(f"{line}\n" for line in lines).encode("utf-8", "surrogateescape")


def named_data_file(header: Path, name: str) -> Path:
    """The file of voxels that a header names. It must lie in the header's own folder."""
    name = name.removeprefix("./")
    if not name or name.startswith(".") or {"/", "\\", "\0"} & set(name):
        cause = f"takes its voxels from {name[:120]!r}, which is hidden or outside its folder"
        raise refusal(header, cause, "Put that file beside the header, and name it with no folder")
    return second_file(header, header.with_name(name))


def second_file(image: Path, other: Path) -> Path:
    """`other`, once it is known to be readable. A refusal names `image` too."""
    try:
        return readable(other)
    except InputError as error:
        raise InputError(f"{error} It is a part of {image.name!r}.") from None

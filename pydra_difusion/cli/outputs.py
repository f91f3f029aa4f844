"""Checking, before any work, that outputs can be written and would destroy nothing."""

import math
import os
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pydra_difusion.scan.formats import ENDINGS, Image, files_read, files_written, stem
from pydra_difusion.support.errors import InputError, refusal
from pydra_difusion.support.files import read_json


def require_image_name(path: Path | None) -> None:
    """Refuse a name that is not that of an image."""
    if path is not None and stem(path) == path:
        raise refusal(path, "does not name a format", f"End it in one of {' '.join(ENDINGS)}")


def require_folder(folder: Path, source: object | None = None, room: float = 0) -> None:
    """Refuse a folder that cannot be made or written to, or has less than `room` bytes free."""
    try:
        existing = next(
            p for p in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(p)
        )
        tempfile.TemporaryFile(dir=existing).close()
        free = shutil.disk_usage(existing).free
    except OSError as error:
        raise refusal(
            source or folder, f"cannot be written ({error.strerror})", "Choose another place"
        ) from None
    if free < room:
        cause = f"needs about {room / 1e6:.0f} MB of disk and {free / 1e6:.0f} MB is free"
        raise refusal(source or folder, cause, "Free some space, or choose another place")


def require_outputs(
    outputs: Iterable[Path | None], inputs: Iterable[Path | None], force: bool, room: float = 0
) -> None:
    """Refuse outputs that are inputs, each other, unwritable, or (unless `force`) already there.

    An image whose header and voxels lie apart counts as both of its files.
    """
    sources = [file for path in inputs if path and path.exists() for file in files_read(path)]
    seen = set()
    for path in (file for output in outputs if output for file in files_written(output)):
        require_folder(path.parent, path, room)
        try:
            exists = path.exists()
        except OSError as error:
            raise refusal(
                path, f"cannot be written ({error.strerror})", "Choose another name"
            ) from None
        if exists and any(path.samefile(source) for source in sources):
            raise refusal(
                path, "is an input, which is never replaced", "Choose another name for the output"
            )
        if path.resolve() in seen:
            raise refusal(path, "is named for two outputs", "Give each its own name")
        if exists and not path.is_file():
            raise refusal(path, "is a folder or a device", "Give a file name")
        if os.path.lexists(path) and not force and not _is_orphan_sidecar(path):
            raise refusal(path, "exists already", "Add --force to replace it")
        seen.add(path.resolve())


def second_files(images: Iterable[Path | None]) -> list[str]:
    """A line for each image that is read from a file which the user did not name."""
    return [
        f"Reading {image} together with {file}"
        for image in filter(None, images)
        for file in files_read(image)[1:]
    ]


def series_bytes(image: Image) -> int:
    """The size of an image as float32."""
    return 4 * math.prod(image.shape)


def _is_orphan_sidecar(path: Path) -> bool:
    """Our own sidecar, whose image has been deleted, is in nobody's way."""
    with suppress(InputError):
        if path.suffix == ".json" and {"format_version", "self_check"} <= read_json(path).keys():
            return not any(path.with_name(path.stem + end).exists() for end in ENDINGS)
    return False

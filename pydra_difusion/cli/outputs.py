"""Checking, before any work, that outputs can be written and would destroy nothing."""

import math
import os
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pydra_difusion.errors import InputError, refusal
from pydra_difusion.files import read_json
from pydra_difusion.scan.formats import Image, stem
from pydra_difusion.scan.tables import beside


def require_image_name(path: Path | None) -> None:
    """Refuse a name that is not that of a NIfTI file."""
    if path is not None and stem(path) == path:
        raise refusal(path, "is not a NIfTI file name", "End it in .nii or .nii.gz")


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
    """Refuse outputs that are inputs, each other, unwritable, or (unless `force`) already there."""
    sources, seen = [path for path in inputs if path and path.exists()], set()
    for path in filter(None, outputs):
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


def series_bytes(image: Image) -> int:
    """The size of an image as float32."""
    return 4 * math.prod(image.shape)


def _is_orphan_sidecar(path: Path) -> bool:
    """Our own sidecar, whose image has been deleted, is in nobody's way."""
    with suppress(InputError):
        if path.suffix == ".json" and {"format_version", "self_check"} <= read_json(path).keys():
            return not any(
                beside(path.with_suffix(""), end).exists() for end in (".nii", ".nii.gz")
            )
    return False

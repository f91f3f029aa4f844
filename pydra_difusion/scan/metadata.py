"""What a scan's JSON sidecar, or its header, says that denoising needs."""

import os

from pydra_difusion.scan.formats import Image
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.errors import InputError, one_line, refusal
from pydra_difusion.support.files import Json, PathLike, read_json


def read_metadata(image: Image, given: PathLike | None = None) -> tuple[Json, tuple[str, ...]]:
    """The header's keys, under those of the `given` sidecar or else of the one beside the image.

    One that was only found there, and cannot be read, may be another program's. It is left out,
    and the warning that says so comes back too.
    """
    if given:
        return image.metadata | read_json(given), ()
    found = beside(image.path, ".json")
    try:
        return image.metadata | (read_json(found) if os.path.lexists(found) else {}), ()
    except InputError as error:
        cause = str(error).removeprefix(one_line(f"{found}: "))
        note = (
            "A sidecar was ignored, with whatever it says of slices, 3D encoding or the unit of "
            f"a phase: {one_line(found.name)} {cause}"
        )
        return dict(image.metadata), (note,)


def slice_axis(image: Image, metadata: Json) -> int:
    """The axis of the slices: that of a sidecar's SliceEncodingDirection, else the header's."""
    direction = metadata.get("SliceEncodingDirection")
    if direction is None or direction == image.metadata.get("SliceEncodingDirection"):
        return image.slice_axis
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        cause = f"has the SliceEncodingDirection {direction!r} in its sidecar"
        raise refusal(image.path, cause, "Write i, j or k")
    return "ijk".index(direction[0])


def part_named(image: Image, metadata: Json) -> str | None:
    """``mag`` or ``phase``, if the file's name or its ImageType says which it is."""
    kinds = metadata.get("ImageType")
    entities = image.path.name.partition(".")[0].split("_")
    for part, kind in (("phase", "PHASE"), ("mag", "MAGNITUDE")):
        if f"part-{part}" in entities or (isinstance(kinds, list) and kind in kinds):
            return part
    return None

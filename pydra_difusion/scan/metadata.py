"""What a scan's JSON sidecar, or its header, says that denoising needs."""

from contextlib import suppress

from pydra_difusion.scan.formats import Image
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.errors import InputError, refusal
from pydra_difusion.support.files import Json, PathLike, read_json


def read_metadata(image: Image, given: PathLike | None = None) -> Json:
    """The header's keys, under those of the `given` sidecar or else of the one beside the image.

    One that was only found there, and cannot be read, may be another program's, and is left out.
    """
    if given:
        return image.metadata | read_json(given)
    with suppress(InputError):
        return image.metadata | read_json(beside(image.path, ".json"))
    return dict(image.metadata)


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

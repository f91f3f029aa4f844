"""What a scan's JSON sidecar, or its header, says of its acquisition."""

import os
import re

from pydra_difusion.scan.formats import Image
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.errors import InputError, one_line, refusal
from pydra_difusion.support.files import Json, PathLike, read_json

#: If a header has one of these keys, it settles those that are listed with it.
_SETTLED_BY = {
    "command_history": ("command_history",),
    "PhaseEncodingDirection": ("PhaseEncodingDirection", "pe_scheme"),
    "pe_scheme": ("PhaseEncodingDirection", "pe_scheme", "TotalReadoutTime"),
    "SliceTiming": ("SliceTiming", "SliceEncodingDirection"),
}
#: Words of Siemens' ImageType: the three kinds of Deep Resolve, and the image filter.
_FILTERS = re.compile(r"\b(DR[BGS]|FIL|FILTERED)\b")


def read_sidecar(
    image: Image, given: PathLike | Json | None = None
) -> tuple[Json, tuple[str, ...]]:
    """The `given` sidecar, or else the one beside the image.

    One that was only found there, and cannot be read, may be another program's. It is left out,
    and the warning that says so comes back too.
    """
    if given:
        return given if isinstance(given, dict) else read_json(given), ()
    found = beside(image.path, ".json")
    try:
        return read_json(found) if os.path.lexists(found) else {}, ()
    except InputError as error:
        cause = str(error).removeprefix(one_line(f"{found}: "))
        note = (
            "A sidecar was ignored, with whatever it says of slices, phase encoding or the unit of "
            f"a phase: {one_line(found.name)} {cause}"
        )
        return {}, (note,)


def acquisition_fields(image: Image, sidecar: Json) -> Json:
    """The header's fields under the sidecar's, along the axes as they are stored.

    Where both name an axis the header is believed, since MRtrix keeps it true as it turns an image.
    """
    of_header = image.fields
    settled = {key for shown, keys in _SETTLED_BY.items() if shown in of_header for key in keys}
    settled.add("dw_scheme")  # the table is handed on by other means
    settled.add("outputs")  # of the run that made this image, and so of no later one
    return of_header | {key: value for key, value in sidecar.items() if key not in settled}


def scanner_filter_notes(fields: Json) -> tuple[str, ...]:
    """A warning, if the fields that dcm2niix writes show that the scanner has changed the noise."""
    signs = [
        f"{key} has {word}"
        for key in ("ImageType", "ImageTypeText")
        for word in _FILTERS.findall(str(fields.get(key)))
    ]
    if fields.get("DeepLearning", bool(fields.get("DeepLearningDetails"))) in (True, "true"):
        signs.insert(0, "it states a deep-learning reconstruction")
    if isinstance(factor := fields.get("CompressedSensingFactor"), int | float) and factor > 1:
        signs.append(f"CompressedSensingFactor is {factor:g}")
    if not signs:
        return ()
    return (
        "Its metadata show that the scanner has already denoised or filtered it "
        f"({'; '.join(signs)}). The noise that is left may be misjudged, and the detail that the "
        "scanner took is not counted. If you can, reconstruct it again with that turned off.",
    )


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

"""What a scan's JSON sidecar, or its header, says of its acquisition."""

import os
import re

from pydra_difusion.scan.formats import Image
from pydra_difusion.scan.formats.keys import DIRECTIONS
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.errors import InputError, one_line
from pydra_difusion.support.files import Json, PathLike, read_json

#: A header that has one of these keys overrides the sidecar's fields that are listed with it.
_OVERRIDES = {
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
    """Return the `given` sidecar, or else the one beside the image, and any warnings.

    An unreadable one that was only found there may be another program's, so it is ignored.
    """
    if given:
        return given if isinstance(given, dict) else read_json(given), ()
    found = beside(image.path, ".json")
    try:
        return read_json(found) if os.path.lexists(found) else {}, ()
    except InputError as error:
        cause = str(error).removeprefix(one_line(f"{found}: "))
        note = (
            "A JSON sidecar was ignored, so the slice axis, phase encoding and phase unit were "
            "not read from it. The result can be used if the defaults suit this scan. "
            f"{one_line(found.name)} {cause}"
        )
        return {}, (note,)


def acquisition_fields(image: Image, sidecar: Json) -> Json:
    """Merge the header's fields and the sidecar's, along the axes as they are stored.

    Where both name an axis the header wins, since MRtrix updates it as it reorients an image.
    """
    # The table travels by other means, and "outputs" describes only the run that made this image.
    dropped = {"dw_scheme", "outputs"}
    for key in image.fields:
        dropped.update(_OVERRIDES.get(key, ()))
    return image.fields | {key: value for key, value in sidecar.items() if key not in dropped}


def scanner_filter_notes(fields: Json) -> tuple[str, ...]:
    """Warn if the fields that dcm2niix writes show that the scanner has changed the noise."""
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
        "The metadata show that the scanner has already denoised or filtered this scan "
        f"({'; '.join(signs)}). Use the result with care: the noise level may be wrong, and the "
        "reported detail ignores what the scanner removed. If you can, reconstruct the scan "
        "without that filter.",
    )


def slice_axis(image: Image, metadata: Json) -> int:
    """Return the slice axis: that of a sidecar's SliceEncodingDirection, else the header's."""
    direction = metadata.get("SliceEncodingDirection")
    if direction is None or direction == image.metadata.get("SliceEncodingDirection"):
        return image.slice_axis
    if direction not in DIRECTIONS:
        cause = f"has the SliceEncodingDirection {direction!r} in its sidecar"
        raise InputError(image.path, cause, "Write i, j or k")
    return "ijk".index(direction[0])


def part_named(image: Image, metadata: Json) -> str | None:
    """Return ``mag`` or ``phase``, if the file's name or its ImageType says which it is."""
    kinds = metadata.get("ImageType")
    entities = image.path.name.partition(".")[0].split("_")
    for part, kind in (("phase", "PHASE"), ("mag", "MAGNITUDE")):
        if f"part-{part}" in entities or (isinstance(kinds, list) and kind in kinds):
            return part
    return None

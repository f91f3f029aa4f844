"""The check of a study's input, which ``--skip-bids-validation`` leaves out."""

from collections.abc import Iterable
from pathlib import Path

from pydra_difusion.bids.names import build_name, parse_name, without
from pydra_difusion.support.errors import InputError

_HINT = "Rename it, list it in .bidsignore, or add --skip-bids-validation"


def misnamed(root: Path, images: Iterable[Path]) -> dict[Path, InputError]:
    """Find the images whose names the official rules do not allow in their folder.

    A ``desc`` is let through, since a study may have been through another tool.
    """
    from bids_validator import BIDSValidator

    validator = BIDSValidator()
    faults = {}
    for path in images:
        entities, suffix, extension = parse_name(path)
        plain = path.with_name(build_name(without(entities, "desc"), suffix, extension))
        if suffix != "noRF" and not validator.is_bids(f"/{plain.relative_to(root).as_posix()}"):
            faults[path] = InputError(path, "is not a name that BIDS allows in this folder", _HINT)
    return faults

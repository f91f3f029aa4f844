"""The check of a study's input, which ``--skip-bids-validation`` leaves out."""

import re
from collections.abc import Iterable
from pathlib import Path

from pydra_difusion.bids.names import suffix_of
from pydra_difusion.support.errors import InputError

_HINT = "Rename it, list it in .bidsignore, or add --skip-bids-validation"


def misnamed(root: Path, images: Iterable[Path]) -> dict[Path, InputError]:
    """Find the images whose names the official rules do not allow in their folder.

    A ``desc`` is let through, since a study may have been through another tool.
    """
    from bids_validator import BIDSValidator

    validator = BIDSValidator()
    return {
        path: InputError(path, "is not a name that BIDS allows in this folder", _HINT)
        for path in images
        if suffix_of(path) != "noRF"
        and not validator.is_bids(re.sub("_desc-[^_]*", "", f"/{path.relative_to(root)}"))
    }

"""A user's image of labels."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from pydra_difusion.scan.formats import Image, on_grid_of, open_image
from pydra_difusion.scan.label_names import read_names
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import PathLike

_MAX_LABELS = 5000
_MAX_EXACT = 2**24  # of the whole numbers in a float32
_RESERVED = ("detail", "unavailable", "n/a", "brain", "white_matter")  # by the metrics


class Labels(NamedTuple):
    """Each voxel's label, or 0 for none, and a unique name for each label that occurs."""

    values: np.ndarray
    names: dict[int, str]


def read_labels(path: PathLike, scan: Image, table: PathLike | None = None) -> Labels:
    """Read a label image on the grid of `scan`. Labels that `table` lacks are named by number."""
    image = on_grid_of(open_image(path), scan)
    if image.shape[3] > 1 or image.is_complex:
        cause = "holds complex values" if image.is_complex else f"has {image.shape[3]} volumes"
        raise InputError(path, cause, "Give one volume, with a whole number for each region")
    stored = np.nan_to_num(image.read()[..., 0], posinf=-1, neginf=-1)
    values = stored.round()
    if abs(stored - values).max() > 0.01 or values.min() < 0 or values.max() > _MAX_EXACT:
        cause = f"has values that are no whole numbers from 0 to {_MAX_EXACT}"
        raise InputError(path, cause, "Resample labels with nearest-neighbour interpolation")
    numbers = np.unique(values[values > 0]).astype(int).tolist()
    if not 0 < len(numbers) <= _MAX_LABELS:
        cause = f"has {len(numbers)} labels besides 0"
        raise InputError(path, cause, f"Give an image of 1 to {_MAX_LABELS} regions")
    known = read_names(table) if table else {}
    if table and not known.keys() & set(numbers):
        raise InputError(
            table, f"names none of the labels in {image.path.name}", "Give their table"
        )
    names = {number: known.get(number) or f"label {number}" for number in numbers}
    uses = Counter([*names.values(), *_RESERVED])
    distinct = {n: name if uses[name] == 1 else f"{name} ({n})" for n, name in names.items()}
    return Labels(values.astype(np.int32), distinct)

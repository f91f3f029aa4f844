"""The stored record of an evaluation, and its tidy table."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pydra_difusion.support.errors import InputError, UnavailableError
from pydra_difusion.support.files import Json, PathLike, load_json

FORMAT_VERSION = 3
RAW = "raw"
OURS = "difusion"
BLUR = "blur control"
HARMONICS = "harmonic control"
CONTROLS = (BLUR, HARMONICS)
REGIONS = ("white_matter", "callosum", "semiovale")  # in which R² is taken
MODELS = ("dti", "csd")
KINDS = ("diffusivity", "anisotropy", "direction")  # of planted lesions
Arms = dict[str, Json]
#: The region of each measure, or part of one, that does not name it first.
_IMPLIED_REGIONS = {
    "snr": "callosum",
    "bundle": "bundle",
    "worth": "white_matter",
    "planted": "white_matter",
    "detection": "white_matter",
    "reference.image": "brain",
    "reference.tensor": "white_matter",
    "reference.worth": "white_matter",
    "reference.crossings": "white_matter",
    "tensor.ten_directions": "brain",
}
#: The paths of an arm's estimates of its worth, the most reliable first.
_WORTH_SOURCES = {
    "the reference": "reference.worth",
    "the repeat": "repeat.white_matter.worth",
    "added noise": "worth.estimated",
}
_MIN_KEPT = 1e-3


class TidyRow(NamedTuple):
    """A row of the tidy table. `region`, `figure` and `index` identify it within an arm."""

    measure: str
    statistic: str  # its path within the measure
    index_: int | None  # of a weighted volume
    value: float | None
    note: str | None
    region: str
    figure: str  # its path, less the region


def load_metrics(path: PathLike) -> Json:
    """Read a ``metrics.json``."""
    metrics = load_json(path)
    if metrics["format_version"] > FORMAT_VERSION:
        raise InputError(
            path, f"has the newer format {metrics['format_version']}", "Upgrade pydra-difusion"
        )
    return metrics


def attempt(measure: Callable[..., Json], *arguments: object) -> Json:
    """Call a measure, and return its figures or its reason for having none."""
    try:
        return measure(*arguments)
    except UnavailableError as error:
        return {"unavailable": str(error)}


def lookup(tree: object, path: str) -> Any:
    """The value at a dotted path, or None if any part of it is unavailable."""
    for key in path.split("."):
        tree = tree.get(key) if isinstance(tree, dict) else None
    return tree


def without_detail(tree: Json) -> Json:
    """Drop the per-voxel `detail` entries, which only the plots need."""
    return {
        key: without_detail(value) if isinstance(value, dict) else value
        for key, value in tree.items()
        if key != "detail"
    }


def add_derived(arms: Arms) -> None:
    """Add what follows from several measures: the worth, the net gain, and shifts from raw."""
    for arm in arms.values():
        for source, path in _WORTH_SOURCES.items():
            if lookup(arm, f"{path}.fa"):
                arm["worth"] |= {**lookup(arm, path), "judged_by": source}
                break
        kept = lookup(arm, "planted.side_1.kept")
        left = lookup(arm, "noise.white_matter.left.variance")
        if kept is not None and left:
            arm["planted"]["net_gain_db"] = net_gain(kept, left)
        for region, maps in arm["regional"].items():
            for name, figures in maps.items() if isinstance(maps, dict) else ():
                before = lookup(arms[RAW]["regional"][region], f"{name}.mean")
                if before and figures["mean"] is not None:
                    figures["shift"] = figures["mean"] - before
                    figures["shift_percent"] = 100 * figures["shift"] / abs(before)


def mean_worth(arm: Json) -> float | None:
    """The geometric mean of an arm's worth in FA, in MD and in direction."""
    known = [value for name in ("fa", "md", "direction") if (value := lookup(arm, f"worth.{name}"))]
    return float(np.exp(np.log(known).mean())) if known else None


def net_gain(kept: float, noise_left: float) -> float:
    """The rise in a one-voxel change's contrast to noise, in decibels.

    A filter that weighs a voxel by w₀ and its neighbours by w keeps w₀ of the change and Σw² ≥ w₀²
    of the noise, or more if that is positively correlated. So no blur gains anything.
    """
    return float(10 * np.log10(max(kept, _MIN_KEPT) ** 2 / noise_left))


def tidy_rows(arm: Json) -> Iterator[TidyRow]:
    """Yield every value of an arm, and every reason for a missing one."""
    for (measure, *path), value in _leaves(without_detail(arm)):
        region = _IMPLIED_REGIONS.get(measure) or _IMPLIED_REGIONS.get(f"{measure}.{path[0]}")
        rest = path
        if not region:
            region, *rest = path if len(path) > 1 else ("brain", *path)
        row = TidyRow(measure, ".".join(path), None, None, None, region, ".".join((measure, *rest)))
        if isinstance(value, list):
            yield from (row._replace(index_=n, value=item) for n, item in enumerate(value))
        elif isinstance(value, str):
            yield row._replace(note=value)
        else:
            yield row._replace(value=int(value) if isinstance(value, bool) else value)


def tidy_table(arms: Arms) -> str:
    """Format the arms as TSV, one value a row."""
    header = ("arm", *(field.rstrip("_") for field in TidyRow._fields))
    return tsv(header, ((name, *row) for name, arm in arms.items() for row in tidy_rows(arm)))


def tsv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Format rows as TSV, in which None is ``n/a`` and no text can pass for a formula."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            value = " ".join(value.split())
            return f"'{value}" if value.startswith(("=", "+", "-", "@")) else value
        return "n/a" if value is None else value

    text = io.StringIO()
    csv.writer(text, "excel-tab", lineterminator="\n").writerows(
        map(cell, row) for row in (header, *rows)
    )
    return text.getvalue()


def _leaves(tree: object, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(tree, dict):
        for key, value in tree.items():
            yield from _leaves(value, (*path, key))
    else:
        yield path, tree

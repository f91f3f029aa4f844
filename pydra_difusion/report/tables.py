"""Tables as rows of text, and the formatting of their cells."""

from collections.abc import Sequence
from typing import NamedTuple

from pydra_difusion.evaluation.metrics import Arms, lookup
from pydra_difusion.method.trust.self_check import LIMITS
from pydra_difusion.support.files import Json

#: A heading, the dotted path of a value in an arm's metrics, and a format.
Column = tuple[str, str, str]

_SELF_CHECK_ROWS = {
    "residual_over_sigma": "Size of the residual, over the noise",
    "predictable_residual": "What other volumes predict of it, over the noise's variance",
    "anatomy_in_residual": "Fine anatomy in the residual",
    "contrast_in_residual": "Directional contrast in the residual",
    "mean_drift": "Largest drift of a volume's mean",
}


class Table(NamedTuple):
    """A header, and rows whose first cell names them."""

    header: list[str]
    rows: Sequence[Sequence[str]]


def cell(value: float | None, style: str) -> str:
    """Format a number, or a missing one as "n/a"."""
    return "n/a" if value is None else format(value, style if abs(value) < 1e7 else ".1e")


def measured_columns(arms: Arms, columns: Sequence[Column]) -> list[Column]:
    """The columns for which at least one arm has a value."""
    return [
        (heading, path, style)
        for heading, path, style in columns
        if any(lookup(arm, path) is not None for arm in arms.values())
    ]


def check_table(run: Json) -> Table | None:
    """Tabulate the self-check's statistics beside their limits."""
    if not (check := run["self_check"]):
        return None
    rows = [
        [text, cell(check[key], ".3f" if key == "mean_drift" else ".2f"), f"{LIMITS[key][0]:g}"]
        for key, text in _SELF_CHECK_ROWS.items()
        if key in check
    ]
    return Table(["Figure", "This run", "Warning above"], rows)

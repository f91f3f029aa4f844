"""The chief paired differences of a study, for its page."""

from collections.abc import Sequence

from pydra_difusion.evaluation.metrics import RAW
from pydra_difusion.evaluation.pooling import Difference
from pydra_difusion.report.tables import REGIONAL, Table, cell

_WHITE = "white_matter"
#: Each row's region and figure, its title, what it is multiplied by, and its decimals.
_SHOWN = {
    (_WHITE, "planted.net_gain_db"): ("Net gain, dB", 1, 1),
    (_WHITE, "planted.side_1.kept"): ("Detail kept, %", 100, 0),
    (_WHITE, "noise.left.variance"): ("Noise left, %", 100, 0),
    (_WHITE, "detection.fa.side_1"): ("One-voxel lesions found in FA, %", 100, 0),
    (_WHITE, "detection.md.side_1"): ("One-voxel lesions found in MD, %", 100, 0),
    (_WHITE, "model_fit.dti.held_out.r2"): ("Held-out R², DTI", 1, 3),
    **{
        (region, f"regional.{name}.mean"): (f"{title} of {tissue}", scale, 3)
        for region, tissue in ((_WHITE, "white matter"), ("grey_matter", "grey matter"))
        for name, (title, scale) in REGIONAL.items()
    },
}


def difference_tables(differences: Sequence[Difference]) -> list[Table]:
    """One of each arm against raw, and one of ours against the others."""
    shown = {(d.arm, d.against, d.region, d.figure): d for d in differences}
    pairs = list(dict.fromkeys(key[:2] for key in shown))
    tables = []
    for chosen in ([p for p in pairs if p[1] == RAW], [p for p in pairs if p[1] != RAW]):
        rows = [
            [title, *(_text(shown.get((*pair, *key)), scale, digits) for pair in chosen)]
            for key, (title, scale, digits) in _SHOWN.items()
            if any((*pair, *key) in shown for pair in chosen)
        ]
        if rows:
            tables.append(Table(["Figure", *(f"{arm} − {other}" for arm, other in chosen)], rows))
    return tables


def _text(found: Difference | None, scale: float, digits: int) -> str:
    if found is None:
        return "n/a"
    mean, low, high = (
        cell(value and scale * value, f"+z.{digits}f")
        for value in (found.difference, found.low, found.high)
    )
    interval = "" if found.low is None else f" ({low} to {high})"
    return f"{mean}{interval}, n = {found.participants}"

"""One table and one page for a study, with outliers marked."""

from pathlib import Path

import attrs
import numpy as np

from pydra_difusion.bids.output import Output
from pydra_difusion.evaluation.metrics import load_metrics, lookup, tsv
from pydra_difusion.scan.formats import stem
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.errors import InputError, refusal
from pydra_difusion.support.files import Json, read_json, read_text, write_text

#: Each figure's title, and the least spread assumed for it: as a share of its median, and as is.
_FIGURES = {
    "median_sigma": ("Noise σ", 0.05, 0.0),
    "residual_over_sigma": ("Residual over noise", 0.0, 0.015),
    "anatomy_in_residual": ("Anatomy in residual", 0.0, 0.02),
    "contrast_in_residual": ("Contrast in residual", 0.0, 0.02),
    "mean_drift": ("Mean drift", 0.0, 0.004),
    "held_out_r2_raw": ("Held-out R², raw", 0.0, 0.01),
    "held_out_r2_denoised": ("Held-out R², denoised", 0.0, 0.01),
    "backed_off": ("Most backed off", 0.0, 1.0),
    "motion": ("Most motion, voxels", 0.0, 0.15),
}
_FROM_SELF_CHECK = (
    "residual_over_sigma",
    "anatomy_in_residual",
    "contrast_in_residual",
    "mean_drift",
)
#: Those of the table. A new one goes at the end, where it moves no other.
_COLUMNS = [
    "run",
    "median_sigma",
    *_FROM_SELF_CHECK,
    "held_out_r2_raw",
    "held_out_r2_denoised",
    "outliers",
    "notes",
    "backed_off",
    "motion",
]
_MIN_RUNS, _OUTLIER_Z = 5, 3.5


@attrs.define
class Row:
    """One run of the study."""

    name: str
    figures: Json
    notes: list[str]
    link: str | None = None
    failed: bool = False
    outliers: list[str] = attrs.field(factory=list)

    @property
    def flagged(self) -> bool:
        """Whether the run needs a look. One that was backed off by much has a warning."""
        return bool(self.notes or self.outliers)

    def cells(self) -> list[object]:
        """Its line of the table."""
        words = {
            "run": self.name,
            "outliers": ",".join(self.outliers),
            "notes": " ".join(self.notes),
        }
        return [words[key] or None if key in words else self.figures[key] for key in _COLUMNS]

    @property
    def urgency(self) -> tuple[float, ...]:
        """What the page is sorted by, from the greatest down."""
        return (
            self.failed,
            self.link is None,
            (self.flagged and self.figures["backed_off"]) or 0,
            self.flagged,
            self.figures["motion"] or 0,
            "median_sigma" in self.outliers,
        )


def outlying(values: np.ndarray, relative: float = 0, absolute: float = 0) -> np.ndarray:
    """Which values lie far from the median, in robust standard deviations. NaN is no value."""
    if np.isfinite(values).sum() < _MIN_RUNS:
        return np.zeros(len(values), bool)
    distance = abs(values - np.nanmedian(values))
    spread = max(1.4826 * np.nanmedian(distance), relative * np.nanmedian(values), absolute)
    return distance > _OUTLIER_Z * spread


def write_group(output: Output, runs: list[Path], name: str = "group") -> tuple[Path, Path]:
    """Write the table and the page of `runs`, under `name`."""
    from pydra_difusion.report.canvas import COLOURS, grid
    from pydra_difusion.report.page import render

    rows = [_row(output, run) for run in runs]
    if not any(row.link for row in rows):
        raise refusal(output.root, "holds no denoised run", "Run the participant level first")
    columns = {
        key: about[0]
        for key, about in _FIGURES.items()
        if any(r.figures[key] is not None for r in rows)
    }
    figure, axes = grid(1, max(1, len(columns)), (2.1, 2.2))
    for panel, (key, title) in zip(axes[0], columns.items(), strict=False):
        values = np.array([row.figures[key] for row in rows], float)
        far = outlying(values, *_FIGURES[key][1:])
        for place in np.flatnonzero(far):
            rows[place].outliers.append(key)
        panel.scatter(range(len(rows)), values, 12, np.where(far, COLOURS[5], COLOURS[1]))
        panel.set(xticks=[], xlabel="runs")
        panel.set_title(title, fontsize=10)
    lines = (row.cells() for row in rows)
    table = write_text(output.reports / f"{name}.tsv", tsv(_COLUMNS, lines))
    rows.sort(key=lambda row: row.urgency, reverse=True)
    page = render(
        "group.html", title="Denoising across the study", rows=rows, columns=columns, figure=figure
    )
    return table, write_text(output.reports / f"{name}.html", page)


def _row(output: Output, run: Path) -> Row:
    name, figures = stem(run).name, dict.fromkeys(_FIGURES)
    if (failure := output.failure(run)).exists():
        return Row(name, figures, [f"Failed: {read_text(failure)}"], failed=True)
    if not (sidecar := beside(output.image(run), ".json")).exists():
        return Row(name, figures, ["Not denoised."])
    try:
        record = read_json(sidecar)["Denoising"]
        return Row(name, _figures(output, run, record), record["warnings"], f"{name}/report.html")
    except (InputError, KeyError, TypeError, AttributeError):
        note = "Its sidecar or its metrics are damaged. Run the participant level again."
        return Row(name, figures, [note], failed=True)


def _figures(output: Output, run: Path, record: Json) -> Json:
    figures = dict.fromkeys(_FIGURES)
    figures |= {key: (record["self_check"] or {}).get(key) for key in _FROM_SELF_CHECK}
    figures["median_sigma"] = lookup(record, "noise.median_sigma")
    for key in ("backed_off", "motion"):
        if key in record and record["self_check"]:  # version 1 has neither; null means none
            figures[key] = max(filter(None, record[key] or ()), default=0.0)
    if (path := output.report_folder(run) / "metrics.json").exists():
        arms = load_metrics(path)["arms"]
        for arm, key in (("raw", "held_out_r2_raw"), ("difusion", "held_out_r2_denoised")):
            figures[key] = lookup(arms[arm], "model_fit.white_matter.dti.held_out.r2")
    return figures

"""A study's runs as a TSV with its BIDS description, and as a page."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence

from pydra_difusion.evaluation.metrics import tsv
from pydra_difusion.evaluation.pooling import Difference
from pydra_difusion.report.study.judging import Majority
from pydra_difusion.report.study.measures import measures_for
from pydra_difusion.report.study.rows import Row
from pydra_difusion.support.files import Json

#: A new column goes at the end, where it moves no other. Those of the shells' SNR follow.
_COLUMNS = (
    *("run", "median_sigma", "residual_over_sigma", "anatomy_in_residual", "contrast_in_residual"),
    *("mean_drift", "held_out_r2_raw", "held_out_r2_denoised", "outliers", "notes", "backed_off"),
    *("motion", "status", "needs_look", "reasons", "verdict", "dropped_slices", "spikes"),
    *("corrupt_volumes", "neighbour_correlation", "detail_kept", "version", "settings", "snr_b0"),
    *("net_gain", "worth_fa", "worth_md"),
)
_TEXT_COLUMNS = {
    "run": "The name of the raw image, and of the run's folder of reports.",
    "outliers": "The columns that are past a limit or far from like runs, parted by commas.",
    "notes": "The run's warnings, or why it has no result.",
    "status": "Whether it has a result, which alone gives it figures.",
    "needs_look": "1 if there is a reason to look at the run, and else 0.",
    "reasons": "Those reasons, the worst first.",
    "verdict": "On its denoising alone: by its evaluation if it has one, else by its self-check.",
    "version": "The release of pydra-difusion that made it, and a digest of its code.",
    "settings": "Its settings, each as name=value.",
}
_LEVELS = {
    "status": {
        "current": "It has a result of its present input.",
        "stale": "Its input has changed or gone since its result was made.",
        "missing": "It has no result.",
        "failed": "The last attempt failed.",
        "damaged": "Its result is not as it was written, or its records cannot be read.",
    },
    "verdict": {
        "helped": "The evaluation found it improved.",
        "blurred": "The evaluation found that it lost as much detail as noise.",
        "cosmetic": "The evaluation found cleaner images, and no truer maps.",
        "unweighed": "The evaluation found less error, and could not measure the detail kept.",
        "unclear": "The evaluation found no difference.",
        "harmed": "The evaluation found it worse on a measure.",
        "passed": "It passed its self-check, and was not evaluated.",
        "untrusted": "It failed its self-check.",
        "unchecked": "It was denoised, and could not be checked.",
        "unchanged": "It was not denoised.",
    },
}


def study_table(rows: Sequence[Row]) -> tuple[str, Json]:
    """Make the study's TSV, and the BIDS description of its columns."""
    measures = measures_for({key for row in rows for key in row.figures})
    columns = list(dict.fromkeys([*_COLUMNS, *measures]))
    description: Json = {key: {"Description": text} for key, text in _TEXT_COLUMNS.items()}
    for key, levels in _LEVELS.items():
        description[key]["Levels"] = levels
    for key, measure in measures.items():
        description[key] = {"LongName": measure.title, "Description": measure.description}
        description[key] |= {"Units": measure.units} if measure.units else {}
    lines = ([cells.get(key) for key in columns] for cells in map(_cells, rows))
    return tsv(columns, lines), {key: description[key] for key in columns}


def study_page(
    rows: Sequence[Row],
    usual: Majority,
    table_name: str,
    differences: Mapping[str, Sequence[Difference]] | None = None,
) -> str:
    """Render the study's page, with the worst run first. The `differences` are by protocol."""
    from pydra_difusion.report.page import render

    present = {key for row in rows for key in row.figures}
    measures = {key: measure for key, measure in measures_for(present).items() if key in present}
    return render(
        "group.html",
        title="Denoising across the study",
        rows=rows,
        measures=measures,
        usual=usual,
        pooled={name: _by_pair_of_arms(found) for name, found in (differences or {}).items()},
        settings=_format_settings(usual.settings),
        table_name=table_name,
    )


def _by_pair_of_arms(differences: Sequence[Difference]) -> Mapping[tuple[str, str], dict]:
    pairs: dict[tuple[str, str], dict] = defaultdict(dict)
    for each in differences:
        pairs[each.arm, each.against][each.region, each.figure] = each
    return pairs


def _cells(row: Row) -> Json:
    words = {
        "run": row.name,
        "outliers": ",".join(row.outliers),
        "notes": " ".join(row.notes),
        "status": row.status,
        "reasons": " ".join(row.why),
        "verdict": row.verdict.get("outcome"),
        "version": row.version,
        "settings": _format_settings(row.settings),
    }
    cells = {key: text or None for key, text in words.items()}
    return cells | row.figures | {"needs_look": int(bool(row.reasons))}


def _format_settings(settings: Json) -> str:
    return " ".join(
        f"{key}={value if isinstance(value, str) else json.dumps(value)}"
        for key, value in settings.items()
    )

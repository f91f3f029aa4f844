"""Reading what each run of a study left, and writing the study's table and page."""

import os
from collections import defaultdict
from pathlib import Path

from pydra_difusion.bids.output import Output
from pydra_difusion.bids.provenance import UNREADABLE, Provenance, names_of_changed
from pydra_difusion.evaluation.metrics import load_metrics, tsv
from pydra_difusion.evaluation.pooling import (
    Difference,
    Evaluated,
    paired_differences,
    study_figures,
)
from pydra_difusion.method.migrate import migrate_sidecar
from pydra_difusion.report.study import Row, Severity, judge, study_page, study_table, with_flag
from pydra_difusion.scan.formats import stem
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import (
    atomic_write,
    read_json,
    read_text,
    write_json,
    write_text,
)

_SOURCE_GONE = "Its source is no longer a run of the study. Restore that, or remove this result."
_HINT = "Run the participant level again."


def write_group(output: Output, runs: list[Path], orphans: list[Path], name: str) -> list[Path]:
    """Write the table of `runs`, its description and their page, and pool their evaluations.

    The page of each flagged run is told why.
    `orphans` are the results whose runs the study no longer has.
    """
    rows = [_row(output, run) for run in runs]
    rows += [Row.without_result(stem(image).name, "stale", _SOURCE_GONE) for image in orphans]
    if all(row.status == "missing" for row in rows):
        raise InputError(output.root, "holds no denoised run", "Run the participant level first")
    usual = judge(rows)
    table, description = study_table(rows)
    evaluated = [row for row in rows if row.arms]
    differences = _differences_by_protocol(evaluated)
    written = [
        write_text(output.reports / f"{name}.tsv", table),
        write_json(output.reports / f"{name}.json", description),
        write_text(output.reports / f"{name}.html", study_page(rows, usual, name, differences)),
    ]
    for row in rows:
        _flag_page(output, row, name)
    pooled = {
        "metrics": study_figures(map(_evaluated, evaluated)),
        "differences": tsv(
            (*Difference._fields, "protocol"),
            ((*each, protocol) for protocol, found in differences.items() for each in found),
        ),
    }
    for kind, text in pooled.items():
        path = output.reports / f"{name}_{kind}.tsv"
        if evaluated:
            written.append(write_text(path, text))
        else:  # an earlier one would be of results that are gone
            path.unlink(missing_ok=True)
    return written


def _flag_page(output: Output, row: Row, summary: str) -> None:
    if not (path := output.reports / row.name / "report.html").exists():
        return
    with output.lock(row.name).held():  # the participant level may be replacing it
        page = path.read_bytes()
        if (flagged := with_flag(page, row, summary)) != page:
            with atomic_write(path) as partial:
                partial.write_bytes(flagged)


def _differences_by_protocol(rows: list[Row]) -> dict[str, list[Difference]]:
    """Pool like runs only, by the name of their protocol."""
    protocols = defaultdict(list)
    for row in rows:
        protocols[row.protocol].append(row)
    return {
        protocol.name: paired_differences(map(_evaluated, alike))
        for protocol, alike in protocols.items()
    }


def _evaluated(row: Row) -> Evaluated:
    return Evaluated(row.name, row.name.partition("_")[0], row.arms or {})


def _row(output: Output, run: Path) -> Row:
    name = stem(run).name
    if (failure := output.failure(run)).exists():
        return Row.without_result(name, "failed", f"Failed: {read_text(failure)}")
    # A link to content that git-annex has dropped is still a result.
    if not (output.sidecar(run).exists() and os.path.lexists(output.image(run))):
        return Row.without_result(name, "missing", "Not denoised.")
    try:
        return _row_of_result(output, run, name)
    except UNREADABLE:
        return Row.without_result(name, "damaged", f"Its files or reports are damaged. {_HINT}")


def _row_of_result(output: Output, run: Path, name: str) -> Row:
    record = migrate_sidecar(read_json(output.sidecar(run))["Denoising"])
    provenance = Provenance(output, run)
    if changed := provenance.changed_inputs(record):
        note = f"Its result is stale: {changed} changed since. {_HINT}"
        return Row.without_result(name, "stale", note)
    provenance.require_whole_result()
    folder = output.report_folder(run)
    quality = read_json(path) if (path := folder / "quality.json").exists() else None
    metrics = load_metrics(path) if (path := folder / "metrics.json").exists() else None
    changed = names_of_changed(provenance.receipt.companions, output.source.root)
    row = Row.of(name, record, quality, None if changed else metrics)
    if changed:
        note = f"Its evaluation is stale: {changed} changed since. Evaluate it again."
        row.reasons.append((Severity.MISSING, note))
    row.only_b0s = row.protocol.volumes == 1 or set(row.protocol.shells) == {0}
    row.request = provenance.receipt.recipe
    row.link = f"{name}/report.html" if (folder / "report.html").exists() else None
    return row

"""Copying reports and measures out of the cache."""

from pathlib import Path

from pydra.compose.base import Outputs

from pydra_difusion.support.files import copy

FOLDERS = ("maps", "tractograms", "regions")


def export_evaluation(result: Outputs, folder: Path) -> list[Path]:
    """Copy what `Evaluate` measured into `folder`."""
    written = [
        copy(file, folder / kind / Path(file).name)
        for kind in FOLDERS
        for file in getattr(result, kind)
    ]
    named = {"metrics.tsv": result.table, "metrics.json": result.metrics}
    written += [copy(file, folder / name) for name, file in named.items()]
    return written + export_report(result, folder)


def export_report(result: Outputs, folder: Path) -> list[Path]:
    """Copy a run's page, and the measures of its raw scan, into `folder`."""
    named = {
        "quality.json": result.quality,
        "faults.tsv": result.faults,
        "report.html": result.report,
    }
    return [copy(file, folder / name) for name, file in named.items()]

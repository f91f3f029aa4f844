"""Tasks that gather results into tables and pages."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from fileformats.generic import File

from pydra_difusion.evaluation import metrics
from pydra_difusion.method.record import own_record
from pydra_difusion.scan.formats import open_image
from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.settings import EvaluationSettings, Runtime
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.defaults import B0_THRESHOLD
from pydra_difusion.support.files import Json, copy, load_json, write_json, write_text
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.measures import Subject
from pydra_difusion.tasks.ports import SCAN_FILES, task
from pydra_difusion.tasks.probes import AlignedScan, Probes

if TYPE_CHECKING:
    from pydra_difusion.report.viewer import Contents


def report(
    dwi: Series,
    denoised: Content,
    sidecar: Content,
    sigma: Content,
    title: str,
    error: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    **files: Any,
) -> tuple[File, File, File]:
    """Write the short report of one denoising run, and the quality measures of its raw scan."""
    from pydra_difusion.report.page import run_page
    from pydra_difusion.report.viewer import contents_of

    source = ScanFiles(dwi, **files).open(b0_threshold)
    run = load_json(sidecar)
    noise_map = _read_map(sigma)
    contents = contents_of(source, denoised, noise_map, run, error)
    page = run_page(title, contents, noise_map, run)
    return write_text("report.html", page), *_write_quality(contents)


def summarise(
    dwi: Series,
    names: list[str],
    series: list[Content],
    figures: list[Content],
    bundle: list[Content],
    maps: list[list[Content]],
    tractograms: list[list[Content]],
    uncertainty: list[Content] | None,
    scan: AlignedScan,
    probes: Probes,
    regions: Content,
    sidecar: Content,
    sigma: Content,
    error: Content | None,
    failed: dict[str, str],
    title: str,
    b0_threshold: float,
    evaluation: EvaluationSettings,
    runtime: Runtime,
) -> tuple[File, File, File, list[File], list[File], File, File]:
    """Gather each arm's files into metrics, a table, a report, and maps and tractograms by arm.

    Parameters
    ----------
    dwi : file
        The raw magnitude, from PrepareEvaluation.
    names : list of str
        The arms, in the order of every list but uncertainty.
    series : list of files
        From MeasureArm.
    figures : list of files
        From MeasureArm.
    bundle : list of files
        The figures of TrackBundle.
    maps : list of lists
        From MeasureArm.
    tractograms : list of lists
        From TrackBundle.
    uncertainty : list of files, optional
        More maps of the arm "difusion", from MapUncertainty.
    """
    from pydra_difusion.evaluation.gradient_check import check_table
    from pydra_difusion.evaluation.verdict import verdict
    from pydra_difusion.report.page import evaluation_page
    from pydra_difusion.report.viewer import contents_of
    from pydra_difusion.report.views import Volumes

    arms = {
        name: load_json(measured) | {"bundle": load_json(tracked)}
        for name, measured, tracked in zip(names, figures, bundle, strict=True)
    }
    blur_fwhm = arms[metrics.BLUR].pop("blur_fwhm_mm", 0.0)
    metrics.add_derived(arms)

    def copy_by_arm(files: list[list[Content]]) -> list[Path]:
        return [
            copy(file, f"{file_name(name)}_{Path(file).name}")
            for name, of_arm in zip(names, files, strict=True)
            if name not in metrics.CONTROLS
            for file in of_arm
        ]

    subject = Subject(scan.aligned, regions, b0_threshold, runtime)
    run = load_json(sidecar)
    noise_map = _read_map(sigma)
    ours = series[names.index(metrics.OURS)]
    contents = contents_of(subject.open(dwi).source, ours, noise_map, run, error, len(names))
    loaded = {metrics.RAW: contents.view.raw, metrics.OURS: contents.ours}
    shown = {
        name: contents.arm(loaded.get(name) or Volumes(open_image(path)))
        for name, path in zip(names, series, strict=True)
    }
    with subject.stage("Testing the gradient table"):
        shared = subject.acquisition, subject.regions, evaluation.bvec_axes
        table = metrics.attempt(check_table, subject.read(), *shared)
    if table.get("warning"):  # it is shown wherever the run's other warnings are
        run["warnings"].append(table["warning"])
    record = {
        "format_version": metrics.FORMAT_VERSION,
        "verdict": verdict(arms, run),
        "arms": arms,
        "failed_arms": failed,
        "regions": subject.regions.summary(),
        "gradient_table": table,
        "alignment": {"scan": _motion_summary(scan), "repeat": _motion_summary(probes.repeat)},
        "blur_fwhm_mm": blur_fwhm,
        "evaluation": attrs.asdict(evaluation),
        "denoising": own_record(run),  # the acquisition's fields may name the participant
    }
    bundles = {name: Path(trk[0]) for name, trk in zip(names, tractograms, strict=True) if trk}
    page = evaluation_page(title, contents.view, shown, noise_map, record, subject.regions, bundles)
    record["arms"] = {name: metrics.without_detail(measures) for name, measures in arms.items()}
    more_maps = [copy(file, f"{metrics.OURS}_{Path(file).name}") for file in uncertainty or ()]
    return (
        write_json("metrics.json", record),
        write_text("metrics.tsv", metrics.tidy_table(arms)),
        write_text("report.html", page),
        copy_by_arm(maps) + more_maps,
        copy_by_arm(tractograms),
        *_write_quality(contents),
    )


def file_name(arm: str) -> str:
    """An arm's name as it stands in the names of its files."""
    return re.sub(r"[^a-z0-9]+", "-", arm.lower()).strip("-")[:60] or "arm"


def _motion_summary(scan: AlignedScan | None) -> Json | None:
    if scan and (alignment := scan.transforms()).moves:
        return alignment.summary()
    return None


def _read_map(path: Content) -> np.ndarray:
    return open_image(path).read()[..., 0]


def _write_quality(contents: "Contents") -> tuple[File, File]:
    from pydra_difusion.report.quality import faults_table

    record = contents.quality.record
    return write_json("quality.json", record), write_text("faults.tsv", faults_table(record))


QUALITY = {
    "quality": "The raw scan's SNR by shell, neighbour correlation and faults, in JSON.",
    "faults": "Its dropped slices, spikes and corrupt volumes, one a row, in TSV.",
}
REPORT = {"report": "The HTML report."} | QUALITY
SUMMARY = {
    "metrics": "Every figure, and the verdict, in JSON.",
    "table": "The same figures, one a row, in TSV.",
    "report": "The HTML report.",
    "maps": "The DTI maps of each series that is compared.",
    "tractograms": "Each arm's tractograms.",
}
#: What Summarise takes of each arm, in lists.
ARM_OUTPUTS = ("series", "figures", "bundle", "maps", "tractograms")

Report = task(report, "Report", SCAN_FILES, **REPORT)
Summarise = Needs(minutes=30)(task(summarise, "Summarise", **SUMMARY, **QUALITY))

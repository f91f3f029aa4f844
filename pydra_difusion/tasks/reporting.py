"""Tasks that gather results into tables and pages."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from fileformats.generic import File

from pydra_difusion.method.record import own_record
from pydra_difusion.scan.formats import on_grid_of, open_image
from pydra_difusion.scan.source import Source, open_scan
from pydra_difusion.settings import EvaluationSettings, Runtime
from pydra_difusion.support.defaults import B0_THRESHOLD
from pydra_difusion.support.files import Json, copy, load_json, write_json, write_text
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.measures import Subject, attempt, measuring
from pydra_difusion.tasks.ports import task

if TYPE_CHECKING:
    from pydra_difusion.report.views import Volumes

_FWHM = np.sqrt(8 * np.log(2))  # of a Gaussian, over its standard deviation


def preview(
    dwi: Series,
    image: Content,
    ours: Content,
    sidecar: Content,
    sigma: Content,
    is_ours: bool,
    arms: int,
    bval: Content | None = None,
    bvec: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    code_version: str = CODE_VERSION,
    metadata: Content | None = None,
    error: Content | None = None,
) -> File:
    """What a report shows of `image`: a few still planes, and its part of the viewer.

    Parameters
    ----------
    ours : file
        The series of the arm "difusion", which decides where the viewer looks.
    is_ours : bool
        Whether image is that arm.
    arms : int
        How many arms share the page.
    error : file, optional
        The expected RMS error of each value of ours.
    """
    from pydra_difusion.report.viewer import Contents
    from pydra_difusion.report.views import Viewpoint, Volumes
    from pydra_difusion.support.archive import write_archive

    view = Viewpoint(_open(dwi, bval, bvec, metadata, b0_threshold))
    base = Volumes(open_image(ours))
    contents = Contents(view, base, _noise_map(sigma), load_json(sidecar), arms, _volumes(error))
    series = base if is_ours else Volumes(on_grid_of(open_image(image), view.image))
    return write_archive("preview.safetensors", "preview", *contents.arm(series))


def report(
    dwi: Series,
    denoised: Content,
    sidecar: Content,
    sigma: Content,
    title: str,
    bval: Content | None = None,
    bvec: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    code_version: str = CODE_VERSION,
    metadata: Content | None = None,
    error: Content | None = None,
) -> tuple[File, File, File]:
    """The short report of one denoising run, and the measures of its raw scan.

    Parameters
    ----------
    denoised : file
        The denoised series.
    error : file, optional
        Each denoised value's expected RMS error, for the viewer to show.
    """
    from pydra_difusion.report.page import run_page
    from pydra_difusion.report.viewer import Contents
    from pydra_difusion.report.views import Viewpoint, Volumes

    view = Viewpoint(_open(dwi, bval, bvec, metadata, b0_threshold))
    ours, noise, run = Volumes(open_image(denoised)), _noise_map(sigma), load_json(sidecar)
    contents = Contents(view, ours, noise, run, 2, _volumes(error))
    shown = {"raw": contents.arm(view.raw), "difusion": contents.arm(ours)}
    page = write_text("report.html", run_page(title, view, shown, noise, run))
    return page, *_write_quality(contents.quality.record)


def summarise(
    dwi: Series,
    names: list[str],
    arm_planes: list[Content],
    arm_snr: list[Content],
    arm_model_fit: list[Content],
    arm_tensor: list[Content],
    arm_bundle: list[Content],
    arm_errors: list[Content],
    arm_detail: list[Content],
    arm_regional: list[Content],
    arm_repeat: list[Content | None],
    arm_blur_width: list[float | None],
    arm_maps: list[list[Content]],
    arm_tractograms: list[list[Content]],
    aligned: Series,
    regions: Content,
    sidecar: Content,
    sigma: Content,
    title: str,
    bval: Content | None = None,
    bvec: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    evaluation: EvaluationSettings = EvaluationSettings(),
    code_version: str = CODE_VERSION,
    metadata: Content | None = None,
    our_maps: list[Content] | None = None,
    alignment: Content | None = None,
    repeat_alignment: Content | None = None,
    runtime: Runtime = Runtime(),
) -> tuple[File, File, File, list[File], list[File], File, File]:
    """Gather each arm's files into metrics, a table, a report, and maps and tractograms by arm.

    Parameters
    ----------
    names : list of str
        The arms, in the order of every list below.
    arm_planes : list of files
        From Preview.
    arm_snr : list of files
        From MeasureSnr.
    arm_model_fit : list of files
        From MeasureModelFit.
    arm_tensor : list of files
        The figures of MapTensor.
    arm_bundle : list of files
        The figures of TrackBundle.
    arm_errors : list of files
        From CompareReference.
    arm_detail : list of files
        From MeasureDetail.
    arm_regional : list of files
        From MeasureRegions.
    arm_repeat : list of files
        From MeasureRepeat, if there is a repeat.
    arm_blur_width : list of float
        From MatchBlur, for the control.
    arm_maps : list of lists
        The maps of MapTensor.
    arm_tractograms : list of lists
        The tractograms of TrackBundle.
    our_maps : list of files, optional
        More maps of the arm "difusion", from MapUncertainty.
    aligned : file
        The raw scan, from AlignScan.
    alignment : file, optional
        What it was aligned by.
    repeat_alignment : file, optional
        The same of the repeat.
    """
    import attrs

    from pydra_difusion.evaluation import metrics
    from pydra_difusion.evaluation.gradient_check import check_table
    from pydra_difusion.evaluation.verdict import verdict
    from pydra_difusion.report.page import evaluation_page
    from pydra_difusion.report.views import Viewpoint
    from pydra_difusion.support.archive import read_archive

    measures: dict[str, Sequence[Content | None]] = {
        "snr": arm_snr,
        "model_fit": arm_model_fit,
        "tensor": arm_tensor,
        "bundle": arm_bundle,
        "reference": arm_errors,
        "regional": arm_regional,
        "repeat": arm_repeat,
    }
    arms = {
        name: {key: load_json(file) for key, files in measures.items() if (file := files[i])}
        | load_json(arm_detail[i])
        for i, name in enumerate(names)
    }
    metrics.add_derived(arms)
    shown = {name: read_archive(arm_planes[i], "preview") for i, name in enumerate(names)}
    bundles = {
        name: Path(files[0]) for name, files in zip(names, arm_tractograms, strict=True) if files
    }
    maps, tractograms = (
        [
            copy(file, f"{file_name(name)}_{Path(file).name}")
            for i, name in enumerate(names)
            if name not in metrics.CONTROLS
            for file in kind[i]
        ]
        for kind in (arm_maps, arm_tractograms)
    )
    maps += [copy(file, f"{metrics.OURS}_{Path(file).name}") for file in our_maps or ()]
    subject, run = Subject(aligned, None, None, b0_threshold, regions, runtime), load_json(sidecar)
    found = subject.regions
    with measuring("Testing the gradient table", runtime):
        given = subject.read(), subject.acquisition, found, evaluation.bvec_axes
        table = attempt(lambda: check_table(*given))
    if table.get("warning"):  # told wherever the run's other warnings about the scan are
        run["warnings"].append(table["warning"])
    record = {
        "format_version": metrics.FORMAT_VERSION,
        "verdict": verdict(arms, run),
        "arms": arms,
        "regions": found.summary(),
        "gradient_table": table,
        "alignment": {"scan": _moved_by(alignment), "repeat": _moved_by(repeat_alignment)},
        "blur_fwhm_mm": _FWHM * (arm_blur_width[names.index(metrics.BLUR)] or 0),
        "evaluation": attrs.asdict(evaluation),
        "denoising": own_record(run),  # the acquisition's fields may name the participant
    }
    view = Viewpoint(_open(dwi, bval, bvec, metadata, b0_threshold))
    page = evaluation_page(title, view, shown, _noise_map(sigma), record, found, bundles)
    record["arms"] = {name: metrics.without_detail(measures) for name, measures in arms.items()}
    return (
        write_json("metrics.json", record),
        write_text("metrics.tsv", metrics.tidy_table(arms)),
        write_text("report.html", page),
        maps,
        tractograms,
        *_write_quality(shown[metrics.OURS][1]["quality"]),
    )


def _moved_by(alignment: Content | None) -> Json | None:
    from pydra_difusion.evaluation.alignment import load_alignment

    return load_alignment(alignment).summary() if alignment else None


def _open(
    dwi: Series, bval: Content | None, bvec: Content | None, metadata: Content | None, b0: float
) -> Source:
    return open_scan(dwi, bval, bvec, metadata=metadata, b0_threshold=b0, lone_volume=True)


def _write_quality(record: Json) -> tuple[File, File]:
    from pydra_difusion.report.quality import faults_table

    return write_json("quality.json", record), write_text("faults.tsv", faults_table(record))


def _volumes(image: Content | None) -> "Volumes | None":
    from pydra_difusion.report.views import Volumes

    return Volumes(open_image(image)) if image else None


def _noise_map(sigma: Content) -> np.ndarray:
    return open_image(sigma).read()[..., 0]


def file_name(arm: str) -> str:
    """An arm's name as it stands in the names of its files."""
    return re.sub(r"[^a-z0-9]+", "-", arm.lower()).strip("-")[:60] or "arm"


QUALITY = {
    "quality": "The raw scan's SNR by shell, neighbour correlation and faults, in JSON.",
    "faults": "Its dropped slices, spikes and corrupt volumes, one a row, in TSV.",
}
SUMMARY = {
    "metrics": "Every figure, and the verdict, in JSON.",
    "table": "The same figures, one a row, in TSV.",
    "report": "The HTML report.",
    "maps": "Each arm's DTI maps.",
    "tractograms": "Each arm's tractograms.",
}
Preview = task(preview, "Preview", planes="The planes and the viewer's data, for Summarise.")
Report = task(report, "Report", page="The HTML report.", **QUALITY)
Summarise = task(summarise, "Summarise", **SUMMARY, **QUALITY)

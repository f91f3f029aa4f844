"""The error of a denoised series, and of its tensor maps. Each writes to the current folder."""

from typing import Any

from fileformats.generic import File

from pydra_difusion.method.model import load_model
from pydra_difusion.method.registry import require_error_bars
from pydra_difusion.scan.formats import open_image
from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.cluster import Needs
from pydra_difusion.tasks.denoising import load_prepared, output_path
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.measures import Subject
from pydra_difusion.tasks.ports import ERROR, SCAN_FILES, task
from pydra_difusion.tasks.probes import AlignedScan


def estimate_error(
    dwi: Series,
    noise: Content,
    model: Content,
    denoised: Content,
    with_error: bool = True,
    draws: int = 0,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    **files: Any,
) -> tuple[File | None, list[File]]:
    """Estimate the voxelwise RMS error of a denoised series, and draw simulated repeats of it."""
    from pydra_difusion.method.files import error_bars, write_error

    require_error_bars(load_model(model).settings.method, draws)
    scan = ScanFiles(dwi, **files)
    prepared = load_prepared(scan, noise, settings.b0_threshold)
    bars = error_bars(prepared, denoised, model, settings, runtime)
    error, drawn = write_error(bars, scan, with_error, draws)
    return (
        error and error.rename(output_path(dwi, error.name)),
        [draw.rename(output_path(dwi, draw.name)) for draw in drawn],
    )


def map_uncertainty(
    dwi: Series,
    scan: AlignedScan,
    model: Content,
    denoised: Content,
    regions: Content,
    draws: int,
    settings: Settings,
    runtime: Runtime,
    **files: Any,
) -> tuple[File | None, list[File]]:
    """Map the error of a denoised series, and of its FA, MD and main direction.

    Parameters
    ----------
    draws : int
        The number of simulated repeats to align and fit. None of them is kept.
    """
    from pydra_difusion.evaluation.focus import brain_focus
    from pydra_difusion.evaluation.uncertainty import uncertainty_maps
    from pydra_difusion.method.files import error_bars, write_error

    raw = ScanFiles(dwi, **files)
    prepared = load_prepared(raw, scan.noise, settings.b0_threshold)
    if prepared.noise.failure:
        return None, []
    bars = error_bars(prepared, denoised, model, settings, runtime)
    error, _ = write_error(bars, raw, with_error=True, draws=0)
    subject = Subject(scan.aligned, regions, settings.b0_threshold, runtime)
    alignment = scan.transforms()
    if (brain := brain_focus(subject.regions, alignment)) is not None:
        bars = bars.within(brain)
    drawn = (bars.draw(number + 1) for number in range(draws))
    result = open_image(denoised).read()
    with subject.stage("Mapping the uncertainty"):
        return error, subject.write_maps(
            lambda: uncertainty_maps(
                result, drawn, subject.acquisition, subject.regions["brain"], alignment
            )
        )


_PROBING = Needs(gpu=True, memory_factor=6, minutes=120, cpu_minutes=720)

EstimateError = _PROBING(task(estimate_error, "EstimateError", SCAN_FILES, **ERROR))
MapUncertainty = _PROBING(
    task(
        map_uncertainty,
        "MapUncertainty",
        SCAN_FILES,
        error="The expected RMS error of each value, if the noise could be measured.",
        maps="The standard errors of FA and MD, and the cone of the main direction.",
    )
)

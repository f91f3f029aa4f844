"""What a study does with each run, unless it evaluates them."""

from typing import Any

from fileformats.generic import File
from pydra.compose import workflow

from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.tasks import ports
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.joining import joining_task
from pydra_difusion.tasks.reporting import REPORT, Report
from pydra_difusion.workflows.denoise import Denoise

#: The outputs of a denoising run that its report reads.
_REPORTED = ("denoised", "sidecar", "sigma", "error")


def _denoise_and_report(
    dwi: Series, title: str, settings: Settings, **inputs: Any
) -> tuple[File, File, File, File, File, File, File | None, list[File]]:
    """Run `Denoise`, and write its short report."""
    run = workflow.add(Denoise(dwi=dwi, settings=settings, **inputs))
    given = {port: inputs[port] for port in ports.SCAN_FILES}
    given |= {port: getattr(run, port) for port in _REPORTED}
    report = workflow.add(Report(dwi=dwi, title=title, b0_threshold=settings.b0_threshold, **given))
    return _outputs(run, report)


def _denoise_joined_and_report(
    dwi: list[Series], title: list[str], settings: Settings, **inputs: Any
) -> tuple[
    list[File],
    list[File],
    list[File],
    list[File],
    list[File],
    list[File],
    list[File | None],
    list[list[File]],
]:
    """Denoise several series as one, and report on each. Each list has one item a series."""
    run = workflow.add(joining_task(dwi=dwi, settings=settings, **inputs))
    lists = {port: inputs[port] for port in ports.SCAN_FILES if inputs[port]}
    lists |= {port: getattr(run, port) for port in _REPORTED} | {"dwi": dwi, "title": title}
    each = Report(b0_threshold=settings.b0_threshold).split(tuple(lists), **lists)
    return _outputs(run, workflow.add(each.combine("dwi")))


def _outputs(run: Any, report: Any) -> Any:
    pages = report.report, report.quality, report.faults
    return run.denoised, run.sidecar, run.sigma, *pages, run.error, run.drawn


_OPTIONS: ports.Ports = {
    "noise_in": {"type": Content | None, "default": None},
    "with_error": {"type": bool, "default": False},
    "draws": {"type": int, "default": 0},
    "runtime": {"type": Runtime, "default": Runtime()},
}
_OUTPUTS = ports.DENOISED | ports.SIGMA | REPORT | ports.ERROR

DenoiseAndReport = ports.define_workflow(
    _denoise_and_report,
    "DenoiseAndReport",
    {**ports.SCAN_FILES, **_OPTIONS, "model": {"type": Content | None, "default": None}},
    **_OUTPUTS,
)
DenoiseJoinedAndReport = ports.define_workflow(
    _denoise_joined_and_report,
    "DenoiseJoinedAndReport",
    {**ports.SCAN_FILE_LISTS, **_OPTIONS},
    **_OUTPUTS,
)

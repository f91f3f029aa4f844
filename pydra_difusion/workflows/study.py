"""What a study does with each run, unless it evaluates them."""

from fileformats.generic import File
from pydra.compose import workflow

from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.defaults import B0_THRESHOLD
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.joining import joining_task
from pydra_difusion.tasks.ports import DENOISED, ERROR, SIGMA, wired
from pydra_difusion.tasks.reporting import QUALITY, Report
from pydra_difusion.workflows.denoise import Denoise
from pydra_difusion.workflows.parts import add_real_views


def _denoise_and_report(
    dwi: Series,
    title: str,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    model: Content | None = None,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
    phase: Series | None = None,
    imaginary: Content | None = None,
    metadata: Content | None = None,
    noise_in: Content | None = None,
    with_error: bool = False,
    draws: int = 0,
) -> tuple[File, File, File, File, File, File, File | None, list[File]]:
    """`Denoise`, and its short report."""
    files = ScanFiles(dwi, bval, bvec, mask, phase, imaginary, metadata)
    denoise = Denoise(
        **files._asdict(),
        noise_in=noise_in,
        model=model,
        settings=settings,
        runtime=runtime,
        with_error=with_error,
        draws=draws,
    )
    run = workflow.add(denoise, name="denoise")
    error = run.error if with_error else None
    made = _add_report(
        files, run.denoised, run.sidecar, run.sigma, error, title, settings.b0_threshold
    )
    return run.denoised, run.sidecar, run.sigma, *made, run.error, run.drawn


def _report_run(
    dwi: Series,
    denoised: Content,
    sidecar: Content,
    sigma: Content,
    title: str,
    bval: Content | None = None,
    bvec: Content | None = None,
    phase: Series | None = None,
    imaginary: Content | None = None,
    metadata: Content | None = None,
    error: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    code_version: str = CODE_VERSION,
) -> tuple[File, File, File]:
    """The short report of a series that has been denoised.

    Parameters
    ----------
    denoised : file
        Its result.
    error : file, optional
        The expected RMS error of each value of that.
    """
    files = ScanFiles(dwi, bval, bvec, None, phase, imaginary, metadata)
    return _add_report(files, denoised, sidecar, sigma, error, title, b0_threshold)


def _denoise_joined_and_report(
    dwi: list[Series],
    title: list[str],
    bval: list[Content | None],
    bvec: list[Content | None],
    mask: list[Content | None],
    phase: list[Series | None],
    imaginary: list[Content | None],
    metadata: list[Content | None],
    noise_in: Content | None = None,
    with_error: bool = False,
    draws: int = 0,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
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
    """`DenoiseAndReport` for series that are denoised as one. Each list has one item a series."""
    each = {"dwi": dwi, "bval": bval, "bvec": bvec}
    each |= {"phase": phase, "imaginary": imaginary, "metadata": metadata}
    shared = {"noise_in": noise_in, "with_error": with_error, "draws": draws}
    joined = joining_task(**each, **shared, mask=mask, settings=settings, runtime=runtime)
    run = workflow.add(joined, name="denoise")
    results = {port: getattr(run, port) for port in ("denoised", "sidecar", "sigma", "error")}
    split = {**each, **results, "title": title}
    reports = ReportRun(b0_threshold=settings.b0_threshold).split(tuple(split), **split)
    made = workflow.add(reports.combine("dwi"), name="report")
    reported = made.report, made.quality, made.faults
    return run.denoised, run.sidecar, run.sigma, *reported, run.error, run.drawn


def _add_report(
    files: ScanFiles,
    denoised: File,
    sidecar: File,
    sigma: File,
    error: File | None,
    title: str,
    b0_threshold: float,
) -> tuple[File, File, File]:
    real = add_real_views(files, denoised, b0_threshold)
    report = Report(
        dwi=real.raw,
        bval=files.bval,
        bvec=files.bvec,
        denoised=real.denoised,
        sidecar=sidecar,
        sigma=sigma,
        title=title,
        error=error,
        metadata=files.metadata,
        b0_threshold=b0_threshold,
    )
    made = workflow.add(report)
    return made.page, made.quality, made.faults


_REPORTED = {"report": "The HTML report."} | QUALITY
_OUTPUTS = DENOISED | SIGMA | _REPORTED | ERROR

ReportRun = wired(_report_run, "ReportRun", **_REPORTED)
DenoiseAndReport = wired(_denoise_and_report, "DenoiseAndReport", **_OUTPUTS)
DenoiseJoinedAndReport = wired(_denoise_joined_and_report, "DenoiseJoinedAndReport", **_OUTPUTS)

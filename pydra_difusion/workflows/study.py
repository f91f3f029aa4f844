"""What a study does with each run, unless it evaluates them."""

from fileformats.generic import File
from pydra.compose import workflow

from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks.inputs import Content, Series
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
    real = add_real_views(files, run.denoised, settings.b0_threshold)
    report = Report(
        dwi=real.raw,
        bval=bval,
        bvec=bvec,
        denoised=real.denoised,
        sidecar=run.sidecar,
        sigma=run.sigma,
        title=title,
        error=run.error if with_error else None,
        metadata=metadata,
        b0_threshold=settings.b0_threshold,
    )
    made = workflow.add(report)
    reported = made.page, made.quality, made.faults
    return run.denoised, run.sidecar, run.sigma, *reported, run.error, run.drawn


DenoiseAndReport = wired(
    _denoise_and_report,
    "DenoiseAndReport",
    **DENOISED,
    **SIGMA,
    report="The HTML report.",
    **QUALITY,
    **ERROR,
)

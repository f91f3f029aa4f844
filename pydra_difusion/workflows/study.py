"""Many runs as one Pydra split."""

from fileformats.generic import File
from pydra.compose import workflow

from pydra_difusion.settings import EvaluationSettings, Runtime, Settings
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.ports import DENOISED, SIGMA, wired
from pydra_difusion.tasks.reporting import Report
from pydra_difusion.version import CODE_VERSION
from pydra_difusion.workflows.denoise import Denoise
from pydra_difusion.workflows.evaluate import Evaluate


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
) -> tuple[File, File, File, File]:
    """`Denoise`, and its short report."""
    scan = {"dwi": dwi, "bval": bval, "bvec": bvec}
    run = workflow.add(
        Denoise(**scan, mask=mask, model=model, settings=settings, runtime=runtime), name="denoise"
    )
    results = {"denoised": run.denoised, "sidecar": run.sidecar, "sigma": run.sigma}
    report = workflow.add(
        Report(**scan, **results, title=title, b0_threshold=settings.b0_threshold)
    )
    return *results.values(), report.page


def _study(
    dwi: list[Series],
    bval: list[Content | None],
    bvec: list[Content | None],
    model: list[Content | None],
    title: list[str],
    call: str,
    evaluate: bool = False,
    compare: list[str] | None = None,
    settings: Settings = Settings(),
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> list[File]:
    """Denoise or evaluate each run. Each list of files has one item a run.

    Parameters
    ----------
    call : str
        New for each call, so that each run's result, cached or not, is handed over as it comes.
    evaluate : bool
        Whether to run the full evaluation.
    """
    each = DenoiseAndReport(settings=settings, runtime=runtime)
    if evaluate:
        each = Evaluate(compare=compare, settings=settings, evaluation=evaluation, runtime=runtime)
    runs = {"dwi": dwi, "bval": bval, "bvec": bvec, "model": model, "title": title}
    return workflow.add(each.split(tuple(runs), **runs).combine("dwi"), name="run").sidecar


DenoiseAndReport = wired(
    _denoise_and_report, "DenoiseAndReport", **DENOISED, **SIGMA, report="The HTML report."
)
Study = wired(_study, "Study", sidecars="The sidecar of each run.")

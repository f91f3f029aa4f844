"""All runs of the paper's experiments. The cache lets those that train alike share a model."""

from fileformats.generic import File
from pydra.compose import workflow

from pydra_difusion.settings import EvaluationSettings, Runtime, Settings
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks import measures
from pydra_difusion.tasks.experiments import SampleWithGaussian
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.ports import wired
from pydra_difusion.workflows.denoise import Denoise

#: The outputs that are JSON files, named as the measures of an arm are.
FIGURES = ("snr", "model_fit", "tensor", "bundle")
_MEASURED = dict.fromkeys((*FIGURES, "maps", "tractograms"), "From the measure's own task.")


def _measure_run(
    dwi: Series,
    regions: Content,
    settings: Settings | None = None,
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> tuple[File, File, File, File, list[File], list[File]]:
    """Take the paper's measures of one result, or with no settings of the raw scan."""
    image = dwi
    if settings is not None:
        image = workflow.add(Denoise(dwi=dwi, settings=settings, runtime=runtime)).denoised
    scored = {"dwi": dwi, "image": image, "regions": regions, "runtime": runtime}
    snr = workflow.add(measures.MeasureSnr(**scored))
    fit = workflow.add(measures.MeasureModelFit(**scored, evaluation=evaluation))
    tensor = workflow.add(measures.MapTensor(**scored))
    bundle = workflow.add(measures.TrackBundle(**scored, evaluation=evaluation))
    return snr.figures, fit.figures, tensor.figures, bundle.figures, tensor.maps, bundle.tractograms


def _experiments(
    dwi: Series,
    settings: Settings,
    scans: list[Series],
    variations: list[Settings],
    gaussian: Settings,
    measured: list[Settings | None],
    region_masks: dict[str, Content] | None = None,
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> tuple[
    list[File],
    list[File],
    File,
    File,
    File,
    list[File],
    list[File],
    list[File],
    list[File],
    list[list[File]],
    list[list[File]],
]:
    """Denoise each of `scans` with its one of `variations`, and measure some runs on dwi.

    Parameters
    ----------
    settings : Settings
        Those of the published method.
    scans : list of files
        The input of each run.
    variations : list of Settings
        The settings of each run.
    gaussian : Settings
        How the model of settings is sampled with Gaussian noise.
    measured : list of Settings
        The runs on dwi that are measured. None stands for the raw scan.
    region_masks : dict of files
        Regions given as masks, by name.
    """
    each = Denoise(runtime=runtime).split(("dwi", "settings"), dwi=scans, settings=variations)
    runs = workflow.add(each.combine("dwi"), name="runs")

    base = Denoise(dwi=dwi, settings=settings, runtime=runtime)
    model = workflow.add(base, name="base").trained_model
    changed = workflow.add(SampleWithGaussian(model=model)).changed
    other = workflow.add(Denoise(dwi=dwi, model=changed, settings=gaussian, runtime=runtime))

    regions = workflow.add(measures.FindRegions(dwi=dwi, masks=region_masks, runtime=runtime))
    measure = MeasureRun(dwi=dwi, regions=regions.regions, evaluation=evaluation, runtime=runtime)
    arms = workflow.add(measure.split(settings=measured).combine("settings"), name="arms")
    return (
        runs.denoised,
        runs.sidecar,
        model,
        other.denoised,
        other.sidecar,
        arms.snr,
        arms.model_fit,
        arms.tensor,
        arms.bundle,
        arms.maps,
        arms.tractograms,
    )


MeasureRun = wired(_measure_run, "MeasureRun", **_MEASURED)
Experiments = wired(
    _experiments,
    "Experiments",
    denoised="Each run's series.",
    sidecars="Each run's sidecar.",
    model="The model of the published method.",
    gaussian_denoised="The series that was sampled with Gaussian noise.",
    gaussian_sidecar="Its sidecar.",
    **_MEASURED,
)

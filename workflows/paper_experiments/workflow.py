"""All runs of the paper's experiments. The cache lets those that train alike share a model."""

from fileformats.generic import File
from pydra.compose import workflow

from pydra_difusion.settings import EvaluationSettings, Runtime, Settings
from pydra_difusion.tasks import measures
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.ports import define_workflow
from pydra_difusion.workflows.denoise import Denoise

#: The outputs that are JSON files, named as the measures of an arm are.
FIGURES = ("snr", "model_fit", "tensor", "bundle")
_MEASURED = dict.fromkeys((*FIGURES, "maps", "tractograms"), "From the measure's own task.")


def _measure_run(
    dwi: Series,
    regions: Content,
    settings: Settings | None,
    evaluation: EvaluationSettings,
    runtime: Runtime,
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
    scans: list[Series],
    variations: list[Settings],
    measured: list[Settings | None],
    region_masks: dict[str, Content],
    evaluation: EvaluationSettings,
    runtime: Runtime,
) -> tuple[
    list[File],
    list[File],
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
    scans : list of files
        The input of each run.
    variations : list of Settings
        The settings of each run.
    measured : list of Settings
        The runs on dwi that are measured. None stands for the raw scan.
    region_masks : dict of files
        Regions given as masks, by name.
    """
    each = Denoise(runtime=runtime).split(("dwi", "settings"), dwi=scans, settings=variations)
    runs = workflow.add(each.combine("dwi"), name="runs")

    regions = workflow.add(measures.FindRegions(dwi=dwi, masks=region_masks, runtime=runtime))
    measure = MeasureRun(dwi=dwi, regions=regions.regions, evaluation=evaluation, runtime=runtime)
    arms = workflow.add(measure.split(settings=measured).combine("settings"), name="arms")
    return (
        runs.denoised,
        runs.sidecar,
        arms.snr,
        arms.model_fit,
        arms.tensor,
        arms.bundle,
        arms.maps,
        arms.tractograms,
    )


MeasureRun = define_workflow(_measure_run, "MeasureRun", **_MEASURED)
Experiments = define_workflow(
    _experiments,
    "Experiments",
    denoised="Each run's series.",
    sidecars="Each run's sidecar.",
    **_MEASURED,
)

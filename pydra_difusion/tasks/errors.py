"""The error of a denoised series, and what follows from it. Each writes to the current folder."""

from fileformats.generic import File

from pydra_difusion.method.model import load_model
from pydra_difusion.method.registry import require_error_bars
from pydra_difusion.scan.formats import open_image, write_image
from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks.denoising import load_prepared
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.measures import Subject, measuring
from pydra_difusion.tasks.ports import ERROR, task


def estimate_error(
    dwi: Series,
    noise: Content,
    model: Content,
    denoised: Content,
    with_error: bool = True,
    draws: int = 0,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
    phase: Series | None = None,
    imaginary: Content | None = None,
    metadata: Content | None = None,
) -> tuple[File | None, list[File]]:
    """The error of a denoised series, and plausible versions of it.

    Parameters
    ----------
    denoised : file
        What Sample made of the same inputs.
    """
    from pydra_difusion.method.files import error_bars, write_error

    require_error_bars(load_model(model).settings.method, draws)
    files = ScanFiles(dwi, bval, bvec, mask, phase, imaginary, metadata)
    bars = error_bars(load_prepared(files, noise, settings), denoised, model, settings, runtime)
    return write_error(bars, files, with_error, draws)


def map_uncertainty(
    dwi: Series,
    noise: Content,
    model: Content,
    denoised: Content,
    regions: Content,
    draws: int,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
    phase: Series | None = None,
    imaginary: Content | None = None,
    metadata: Content | None = None,
    aligned: Series | None = None,
    alignment: Content | None = None,
) -> tuple[File | None, list[File]]:
    """The error of a denoised series, and of its FA, its MD and its main direction.

    Parameters
    ----------
    denoised : file
        What Sample made of the same inputs.
    draws : int
        How many plausible versions of it to fit. None of them is kept.
    aligned : file, optional
        The raw scan from AlignScan, whose gradients are then used.
    alignment : file, optional
        From AlignScan. Each version gets it before it is fitted.
    """
    from pydra_difusion.evaluation.alignment import load_alignment
    from pydra_difusion.evaluation.uncertainty import uncertainty_maps
    from pydra_difusion.method.files import error_bars, write_error

    files = ScanFiles(dwi, bval, bvec, mask, phase, imaginary, metadata)
    if (scan := load_prepared(files, noise, settings)).noise.failure:
        return None, []
    bars = error_bars(scan, denoised, model, settings, runtime)
    error, _ = write_error(bars, files, with_error=True, draws=0)
    fitted = (aligned, None, None) if aligned else (dwi, bval, bvec)
    subject = Subject(*fitted, settings.b0_threshold, regions, runtime)
    moves = load_alignment(alignment) if alignment else None
    drawn = (bars.draw(number + 1) for number in range(draws))
    try:
        with measuring("Mapping the uncertainty", runtime):
            result, brain = open_image(denoised).read(), subject.regions["brain"]
            maps = uncertainty_maps(result, drawn, subject.acquisition, brain, moves)
    except UnavailableError:  # the measure of the tensor tells why
        return error, []
    return error, [write_image(f"{name}.nii.gz", m, subject.image) for name, m in maps.items()]


_PROBING = Needs(gpu=True, memory_factor=6, minutes=120, cpu_minutes=720)

EstimateError = _PROBING(task(estimate_error, "EstimateError", **ERROR))
MapUncertainty = _PROBING(
    task(
        map_uncertainty,
        "MapUncertainty",
        error="The expected RMS error of each value, if the noise could be measured.",
        maps="The standard errors of FA and MD, and the cone of the main direction.",
    )
)

"""Changed copies of a scan on which each denoiser runs again, and what its answers to them tell."""

from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np
from fileformats.generic import File

from pydra_difusion.evaluation.metrics import BLUR
from pydra_difusion.scan.formats import open_image, write_image
from pydra_difusion.scan.source import ScanFiles, Source
from pydra_difusion.scan.tables import write_gradients
from pydra_difusion.settings import EvaluationSettings, Runtime, Settings
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.defaults import B0_THRESHOLD
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json, PathLike, write_json
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks.denoising import load_prepared
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.measures import Subject, attempt, measuring, real_values
from pydra_difusion.tasks.ports import task

NO_RERUN = "An arm that is given as a file cannot be run again, which this measure needs."
_NO_LESIONS = "Lesions need a tensor, and white matter to be planted in."
_NO_NOISE = "The scan's noise could not be measured, so none like it could be added."


def plant_lesions(
    dwi: Series,
    aligned: Series,
    regions: Content,
    alignment: Content | None = None,
    bval: Content | None = None,
    bvec: Content | None = None,
    metadata: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> tuple[File | None, File | None]:
    """Plant faint lesions in the white matter. They move with the head.

    Parameters
    ----------
    aligned : file
        From AlignScan.
    alignment : file, optional
        From AlignScan.
    """
    from pydra_difusion.evaluation.planting import make_lesions, planted

    subject = Subject(aligned, None, None, b0_threshold, regions, runtime)
    source = ScanFiles(dwi, bval, bvec, metadata=metadata).open(b0_threshold)
    with measuring("Planting lesions", runtime) as threads:
        before = subject.read()
        try:
            white = subject.regions["white_matter"]
            lesions = make_lesions(before, subject.acquisition, white, evaluation.seed)
        except UnavailableError:
            return None, None
        change = _aligned(lesions.as_series(before.shape), alignment, threads, back=True)
        changed = planted(source.image.read(), change, source.slice_axis)
        path, at = _write_scan("planted.nii", changed, source), tuple(lesions.places.T)
        after = _aligned(real_values(open_image(path)), alignment, threads)
    return path, attrs.evolve(lesions, change=after[at] - before[at]).save("lesions.safetensors")


def add_noise(
    dwi: Series,
    noise: Content,
    alignment: Content | None = None,
    bval: Content | None = None,
    bvec: Content | None = None,
    metadata: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> tuple[list[File], File | None, File | None]:
    """Add noise like the scan's own to one copy of it, and take the same from another.

    Parameters
    ----------
    alignment : file, optional
        From AlignScan.
    """
    from pydra_difusion.evaluation.noise_probe import noisier_pair, raised
    from pydra_difusion.method.prepare.stored import save_estimate

    files = ScanFiles(dwi, bval, bvec, metadata=metadata)
    scan = load_prepared(files, noise, Settings(b0_threshold=b0_threshold))
    if scan.noise.failure:
        return [], None, None
    source = files.open(b0_threshold)
    with measuring("Adding noise", runtime) as threads:
        plus, minus = noisier_pair(source.image.read(), scan, evaluation.seed)
        pair = [_write_scan("plus.nii", plus, source), _write_scan("minus.nii", minus, source)]
        added = write_image("added.nii", _difference(pair, alignment, threads), source.image)
    scan.noise = raised(scan.noise)
    return pair, added, save_estimate("noise.safetensors", scan)


def match_blur(
    dwi: Series,
    regions: Content,
    noisier: list[Content],
    ours: list[Content],
    b0_threshold: float = B0_THRESHOLD,
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> float:
    """The width of the blur that leaves as much noise as our denoiser does.

    Parameters
    ----------
    noisier : list of files
        The pair from AddNoise.
    ours : list of files
        Our results of them.
    """
    from pydra_difusion.evaluation.control import matching_width
    from pydra_difusion.evaluation.noise_probe import share_left

    subject = Subject(dwi, None, None, b0_threshold, regions)
    if (region := _noise_region(subject)) not in subject.regions.masks:
        return 0.0
    where, volumes = subject.regions[region], subject.acquisition.weighted_or_all
    with measuring("Matching the blur", runtime):
        given, passed = (_difference(pair)[..., volumes] for pair in (noisier, ours))
        left = share_left(passed, given, where)
        return matching_width(given, left, where, subject.acquisition.voxel_size)


def run_control(
    image: Series,
    method: str,
    width: float = 0.0,
    bval: Content | None = None,
    bvec: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> File:
    """A control: a Gaussian blur of each volume, or each shell's harmonics up to order 2.

    Parameters
    ----------
    method : str
        The control's name as an arm.
    width : float
        The blur's standard deviation, in millimetres.
    """
    from pydra_difusion.evaluation.control import blur, harmonic_fit

    subject = Subject(image, bval, bvec, b0_threshold)
    with measuring(f"Running the {method}", runtime) as threads:
        if method == BLUR:
            data = blur(subject.read(), width, subject.acquisition.voxel_size, threads)
        else:
            data = harmonic_fit(subject.read(), subject.acquisition.gradients)
    return write_image("control.nii", data, subject.image)


def measure_detail(
    dwi: Series,
    image: Content,
    regions: Content,
    sidecar: Content,
    sigma: Content,
    lesions: Content | None = None,
    added: Content | None = None,
    planted: Content | None = None,
    noisier: list[Content] | None = None,
    alignment: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> File:
    """An arm's worth, the detail that it keeps, the noise that it leaves, and the lesions found.

    Parameters
    ----------
    lesions : file, optional
        From PlantLesions.
    added : file, optional
        From AddNoise.
    planted : file, optional
        The arm's result of the scan with the lesions.
    noisier : list of files, optional
        Its results of the pair from AddNoise.
    alignment : file, optional
        What dwi and image have had, and those results have not.
    """
    from pydra_difusion.evaluation import detail, noise_probe
    from pydra_difusion.evaluation.planting import load_lesions

    subject = Subject(dwi, None, None, b0_threshold, regions, runtime)
    acquisition, region = subject.acquisition, _noise_region(subject)
    figures: Json = {
        "planted": {"unavailable": NO_RERUN if lesions else _NO_LESIONS},
        "noise": {"unavailable": _NO_NOISE},
        "worth": {"estimated": {"unavailable": NO_RERUN if added else _NO_NOISE}},
    }
    with measuring("Measuring the detail kept", runtime) as threads:
        result = subject.read(image)
        passed = _difference(noisier, alignment, threads) if noisier else None
        if added:
            volumes, given = acquisition.weighted_or_all, subject.read(added)
            raw, where = subject.read(), subject.regions.masks.get(region)
            found: Json = {"left": {"unavailable": NO_RERUN}}
            if where is not None:
                removed, floor = raw - result, subject.floor(sigma, sidecar, where.nonzero())
                removed[where] = raw[where] - floor.as_in(raw[where], result[where])
                found["removed"] = noise_probe.removed(removed, given, where, volumes)
                if passed is not None:
                    found["left"] = noise_probe.left(passed, given, where, volumes)
                    series = raw, result, given, passed
                    estimate = partial(_worth, subject, series, sigma, sidecar, evaluation.seed)
                    figures["worth"]["estimated"] = attempt(estimate)
                figures["noise"] = {region: found}
        if lesions and planted:
            known = load_lesions(lesions)
            at = tuple(known.places.T)
            answer = _aligned(subject.read(planted), alignment, threads)[at] - result[at]
            figures["planted"] = attempt(lambda: detail.detail_kept(answer, known, acquisition))
        figures["detection"] = figures["noise" if lesions and planted else "planted"]
        if lesions and planted and passed is not None:
            samples = result[at], answer, passed[at]
            figures["detection"] = attempt(lambda: detail.detection(*samples, known, acquisition))
    return write_json("detail.json", figures)


def _worth(
    subject: Subject, series: Sequence[np.ndarray], sigma: Content, sidecar: Content, seed: int
) -> Json:
    """From four `series`: raw, an arm's result, the added noise, and what is left of that."""
    from pydra_difusion.evaluation.planting import surroundings
    from pydra_difusion.evaluation.worth import by_added_noise
    from pydra_difusion.method.trust.worth import MAX_VOXELS, Samples

    where = np.zeros(series[0].shape[:3], bool)
    where[subject.regions.sample("white_matter", MAX_VOXELS, seed)] = True
    raw, result, added, left = (each[where] for each in series)
    signals = Samples(surroundings(series[0], where), raw - result, added, left)
    floor = subject.floor(sigma, sidecar, where.nonzero())
    return by_added_noise(signals, result, floor, subject.acquisition, seed)


def _noise_region(subject: Subject) -> str:
    return "white_matter" if "white_matter" in subject.regions.masks else "brain"


def _write_scan(name: str, data: np.ndarray, like: Source) -> PathLike:
    if like.gradients:
        write_gradients(name, like.gradients)
    return write_image(name, data, like.image)


def _difference(
    pair: Sequence[PathLike], alignment: Content | None = None, threads: int = 1
) -> np.ndarray:
    plus, minus = (real_values(open_image(file)) for file in pair)
    return _aligned(np.subtract(plus, minus, out=plus), alignment, threads)


def _aligned(
    data: np.ndarray, alignment: Content | None, threads: int, back: bool = False
) -> np.ndarray:
    from pydra_difusion.evaluation.alignment import load_alignment

    if alignment is None:
        return data
    moves = load_alignment(alignment)
    return (moves.inverse() if back else moves).apply(data, threads)


_SEVERAL_COPIES = Needs(memory_factor=5)
PlantLesions = _SEVERAL_COPIES(
    task(
        plant_lesions,
        "PlantLesions",
        planted="The scan with the lesions, if it has a place for them.",
        lesions="Their places and sizes.",
    )
)
AddNoise = _SEVERAL_COPIES(
    task(
        add_noise,
        "AddNoise",
        noisier="The two copies; none if the scan's noise could not be measured.",
        added="What their magnitudes differ by, aligned.",
        estimate="That of their noise, as from EstimateNoise.",
    )
)
MatchBlur = _SEVERAL_COPIES(
    task(match_blur, "MatchBlur", width="The Gaussian's standard deviation, in millimetres.")
)
RunControl = task(run_control, "RunControl", denoised="The control's series.")
MeasureDetail = _SEVERAL_COPIES(
    task(measure_detail, "MeasureDetail", figures="The figures, in JSON.")
)

"""One task a measure. `dwi` is the raw scan, and `image` the series being scored.

Each gives a JSON file of figures, in which whatever the scan cannot support is
``{"unavailable": reason}``.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from fileformats.generic import File

from pydra_difusion.scan.formats import Image, open_image, write_image
from pydra_difusion.scan.source import open_companion, open_scan, read_region
from pydra_difusion.settings import EvaluationSettings, Runtime
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.defaults import B0_THRESHOLD
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json, PathLike, load_json, write_json
from pydra_difusion.support.machine import limited_threads, thread_budget
from pydra_difusion.support.messages import stage
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.ports import task

if TYPE_CHECKING:
    from pydra_difusion.evaluation.floor import Floor

_CROSSING_VOXELS = 2000


class Subject:
    """The raw scan, as a measure sees it."""

    def __init__(
        self,
        dwi: PathLike,
        bval: PathLike | None,
        bvec: PathLike | None,
        b0_threshold: float,
        regions: PathLike | None = None,
        runtime: Runtime = Runtime(threads=1),
    ) -> None:
        from pydra_difusion.evaluation.acquisition import Acquisition
        from pydra_difusion.evaluation.regions import Regions, load_regions

        source = open_scan(dwi, bval, bvec, b0_threshold=b0_threshold, lone_volume=True)
        self.image: Image = source.image
        threads = thread_budget(runtime.threads)
        self.acquisition = Acquisition(source.image.affine, source.gradients, threads)
        self.regions: Regions = load_regions(regions) if regions else Regions({}, {}, {})

    def read(self, path: PathLike | None = None) -> np.ndarray:
        """The `real_values` of the raw scan, or of a series like it."""
        return real_values(open_companion(path, self.image) if path else self.image)

    def floor(self, sigma: PathLike, sidecar: PathLike, voxels: tuple[np.ndarray, ...]) -> "Floor":
        """The noise floor of some `voxels`, by our run's map of σ and its sidecar."""
        from pydra_difusion.evaluation.floor import Floor

        of_voxels = open_image(sigma).read()[..., 0][voxels]
        return Floor.of(of_voxels, load_json(sidecar), self.image.shape[3])


def real_values(image: Image) -> np.ndarray:
    """A series, as a magnitude if it is complex, and with zeros for values that are not finite."""
    values = abs(image.read()) if image.is_complex else image.read()
    if np.isfinite(values).all():
        return values
    return np.nan_to_num(values, copy=False, posinf=0, neginf=0)


@contextmanager
def measuring(name: str, runtime: Runtime) -> Iterator[int]:
    """A stage within the thread budget, and without the libraries' own warnings."""
    with (
        stage(name, runtime),
        limited_threads(runtime.threads) as threads,
        warnings.catch_warnings(action="ignore"),
    ):
        yield threads


def attempt(measure: Callable[[], Json]) -> Json:
    """A measure's figures, or its reason for having none."""
    try:
        return measure()
    except UnavailableError as error:
        return {"unavailable": str(error)}


def find_regions(
    dwi: Series,
    bval: Content | None = None,
    bvec: Content | None = None,
    masks: dict[str, Content] | None = None,
    voxels: dict[str, list[int]] | None = None,
    b0_threshold: float = B0_THRESHOLD,
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
    alignment: Content | None = None,
) -> tuple[File, list[File]]:
    """Find the regions of an evaluation that are not given.

    Parameters
    ----------
    masks : dict of files
        Regions given as masks, by name.
    voxels : dict of lists
        Regions given as one voxel's i, j, k, by name.
    alignment : file, optional
        What dwi was aligned by. No region reaches where a volume had left the field of view.
    """
    from pydra_difusion.evaluation import regions
    from pydra_difusion.evaluation.alignment import load_alignment

    subject = Subject(dwi, bval, bvec, b0_threshold, runtime=runtime)
    wanted: Json = {**(masks or {}), **(voxels or {})}
    given = {name: read_region(name, value, subject.image) for name, value in wanted.items()}
    with measuring("Finding regions", runtime):
        covered = load_alignment(alignment).covered() if alignment else None
        found = regions.find_regions(subject.read(), subject.acquisition, given, covered)
    images = [
        write_image(f"{name}.nii.gz", mask, subject.image) for name, mask in found.masks.items()
    ]
    return found.save("regions.safetensors"), images


def measure_snr(
    dwi: Series,
    image: Content,
    regions: Content,
    bval: Content | None = None,
    bvec: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> File:
    """SNR and CNR of each weighted volume."""
    from pydra_difusion.evaluation.snr import snr_and_cnr

    subject = Subject(dwi, bval, bvec, b0_threshold, regions)
    given = subject.read(image), subject.acquisition, subject.regions, subject.image.slice_axis
    with measuring("Measuring SNR", runtime):
        return write_json("snr.json", attempt(lambda: snr_and_cnr(*given)))


def measure_model_fit(
    dwi: Series,
    image: Content,
    regions: Content,
    blind: list[Content] | None = None,
    independent: bool = False,
    bval: Content | None = None,
    bvec: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> File:
    """R² of DTI and CSD.

    Parameters
    ----------
    blind : list of files
        The denoiser's results without each fold in turn.
    independent : bool
        Whether each volume of image owes nothing to the others, so that blind is not needed.
    """
    from pydra_difusion.evaluation.model_fit import model_fit, scored_voxels

    subject = Subject(dwi, bval, bvec, b0_threshold, regions)
    voxels = scored_voxels(subject.regions, evaluation)

    def signals(data: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: np.nan_to_num(data[where], posinf=0, neginf=0) for name, where in voxels.items()
        }

    unseen = [signals(open_image(file).read()) for file in blind] if blind else None
    given = signals(subject.read()), signals(subject.read(image)), unseen
    with measuring("Fitting models", runtime):
        found = attempt(lambda: model_fit(*given, subject.acquisition, subject.regions, evaluation))
    if independent and "unavailable" not in found:
        found["held_out_is_approximate"] = False
    return write_json("model_fit.json", found)


def map_tensor(
    dwi: Series,
    image: Content,
    regions: Content,
    bval: Content | None = None,
    bvec: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> tuple[File, list[File]]:
    """DTI maps, their means in white matter, and the ten-direction test."""
    from pydra_difusion.evaluation.tensor_maps import RANGES, ten_direction_test, tensor_maps

    subject, files = Subject(dwi, bval, bvec, b0_threshold, regions, runtime), list[Path]()

    def measure() -> Json:
        shared = subject.acquisition, subject.regions["brain"]
        full = subject.regions.raw_maps or tensor_maps(subject.read(), *shared)
        data = subject.read(image)
        maps = full if Path(image).samefile(dwi) else tensor_maps(data, *shared)
        files.extend(write_image(f"{name}.nii.gz", m, subject.image) for name, m in maps.items())
        return {
            "white_matter": attempt(
                lambda: {n: maps[n][subject.regions["white_matter"]].mean() for n in RANGES}
            ),
            "ten_directions": attempt(
                lambda: ten_direction_test(data, full, *shared, subject.image.slice_axis)
            ),
        }

    with measuring("Mapping the tensor", runtime):
        return write_json("tensor.json", attempt(measure)), files


def track_bundle(
    dwi: Series,
    image: Content,
    regions: Content,
    bval: Content | None = None,
    bvec: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> tuple[File, list[File]]:
    """Track from the seed region to the target: coherence, and tractograms whole and cleaned."""
    from pydra_difusion.evaluation import fbc, tracking
    from pydra_difusion.evaluation.tractogram import write_tractogram

    subject, files = Subject(dwi, bval, bvec, b0_threshold, regions), list[Path]()

    def measure() -> Json:
        given = subject.read(image), subject.acquisition, subject.regions, evaluation, threads
        lines, seeds = tracking.track_bundle(*given)
        voxel = float(np.cbrt(subject.acquisition.voxel_size.prod()))
        found = fbc.coherence(lines, voxel, threads)
        for name, cleaned in (("bundle.trk", False), ("bundle_cleaned.trk", True)):
            files.append(write_tractogram(name, lines, found, subject.image, cleaned))
        figures = {"seeds": seeds, "too_short": len(lines) - len(found.scored)} | found.summary()
        if evaluation.dipy_fbc:
            scored = [lines[index] for index in found.scored]
            figures["dipy_relative_fbc"] = fbc.dipy_relative_fbc(scored, threads=threads).mean()
        return figures

    with measuring("Tracking", runtime) as threads:
        return write_json("bundle.json", attempt(measure)), files


def compare_reference(
    dwi: Series,
    image: Content,
    regions: Content,
    reference: Content | None = None,
    bval: Content | None = None,
    bvec: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> File:
    """Errors against a clean image or a repeat scan."""
    from pydra_difusion.evaluation.crossings import crossings_found
    from pydra_difusion.evaluation.reference import image_errors, tensor_errors
    from pydra_difusion.evaluation.worth import against_reference

    if reference is None:
        return write_json("reference.json", {"unavailable": "No reference was given."})
    subject = Subject(dwi, bval, bvec, b0_threshold, regions, runtime)
    data, truth, shared = (
        subject.read(image),
        subject.read(reference),
        (subject.acquisition, subject.regions),
    )

    def worth() -> Json:
        white = subject.regions["white_matter"]
        return against_reference(data[white], subject.read()[white], truth[white], shared[0])

    def crossings() -> Json:
        white = subject.regions.sample("white_matter", _CROSSING_VOXELS, 0)
        single_fibres = truth[subject.regions["response"]]
        return crossings_found(data[white], truth[white], single_fibres, shared[0])

    with measuring("Comparing with the reference", runtime):
        found = {
            "image": attempt(lambda: image_errors(data, truth, *shared, subject.image.slice_axis)),
            "tensor": attempt(lambda: tensor_errors(data, subject.read(), truth, *shared)),
            "worth": attempt(worth),
            "crossings": attempt(crossings),
        }
    return write_json("reference.json", found)


_FIGURES = "The figures, in JSON."
FindRegions = task(
    find_regions, "FindRegions", regions="The regions, for later tasks.", images="Each as a mask."
)
MeasureSnr = task(measure_snr, "MeasureSnr", figures=_FIGURES)
MeasureModelFit = task(measure_model_fit, "MeasureModelFit", figures=_FIGURES)
MapTensor = task(map_tensor, "MapTensor", figures=_FIGURES, maps="FA, MD, AD, RD and colour FA.")
TrackBundle = Needs(minutes=120)(
    task(
        track_bundle,
        "TrackBundle",
        figures=_FIGURES,
        tractograms="The bundle, and the bundle cleaned.",
    )
)
CompareReference = task(compare_reference, "CompareReference", figures=_FIGURES)

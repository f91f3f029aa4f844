"""One task a measure. `dwi` is the raw scan, and `image` the series being scored.

Each gives a JSON file of figures, in which whatever the scan cannot support is
``{"unavailable": reason}``.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from fileformats.generic import File

from pydra_difusion.scan.formats import Image, open_image, write_image
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.scan.source import ScanFiles, open_companion, read_region
from pydra_difusion.scan.tables import beside, write_gradients
from pydra_difusion.settings import EvaluationSettings, Runtime
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.defaults import B0_THRESHOLD
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json, PathLike, copy, load_json, write_json
from pydra_difusion.support.machine import limited_threads, thread_budget
from pydra_difusion.support.messages import stage
from pydra_difusion.tasks.inputs import CompressedNifti, Content, Series
from pydra_difusion.tasks.ports import SCAN_FILES, Ports, task

if TYPE_CHECKING:
    from pydra_difusion.evaluation.floor import Floor

_CROSSING_VOXELS = 2000
#: The inputs that a task takes as ``**options`` and hands to `Subject`.
SUBJECT: Ports = {
    "bval": SCAN_FILES["bval"],
    "bvec": SCAN_FILES["bvec"],
    "b0_threshold": {"type": float, "default": B0_THRESHOLD},
    "runtime": {"type": Runtime, "default": Runtime()},
}


class Subject:
    """A raw scan with its gradient table and regions, as every measure needs them."""

    def __init__(
        self,
        dwi: PathLike,
        regions: PathLike | None = None,
        b0_threshold: float = B0_THRESHOLD,
        runtime: Runtime = Runtime(),
        **files: PathLike | None,
    ) -> None:
        from pydra_difusion.evaluation.acquisition import Acquisition
        from pydra_difusion.evaluation.regions import Regions, load_regions

        self.files = ScanFiles(dwi, **files)
        self.b0_threshold = b0_threshold
        self.runtime = runtime
        self.threads = thread_budget(runtime.threads)
        self.source = self.files.open(b0_threshold)
        self.image = self.source.image
        self.acquisition = Acquisition(self.image.affine, self.source.gradients, self.threads)
        self.regions = load_regions(regions) if regions else Regions({}, {}, {})

    def open(self, dwi: PathLike, regions: PathLike | None = None) -> "Subject":
        """Open another scan with the same options."""
        return Subject(dwi, regions, self.b0_threshold, self.runtime)

    def read(self, path: PathLike | None = None) -> np.ndarray:
        """Read the `real_values` of the raw scan, or of a series with the same volumes."""
        return real_values(open_companion(path, self.image) if path else self.image)

    def write_scan(self, name: str, data: np.ndarray, table: Gradients | None = None) -> Series:
        """Write a scan, and beside it this one's sidecar and its table, or else `table`."""
        if table := table or self.source.gradients:
            write_gradients(name, table)
        sidecar = Path(self.files.metadata or beside(self.files.dwi, ".json"))
        if sidecar.is_file():
            copy(sidecar, beside(name, ".json"))
        return Series(write_image(name, data, self.image))

    def write_maps(self, maps: dict[str, np.ndarray]) -> list[File]:
        """Write images on the scan's grid, each under its name."""
        paths = (write_image(f"{name}.nii.gz", data, self.image) for name, data in maps.items())
        return list(map(CompressedNifti, paths))

    def floor(self, sigma: PathLike, sidecar: PathLike, voxels: tuple[np.ndarray, ...]) -> "Floor":
        """The noise floor in some `voxels`, by our run's map of σ and its sidecar."""
        from pydra_difusion.evaluation.floor import Floor

        return Floor.of(read_map(sigma)[voxels], load_json(sidecar), self.image.shape[3])

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Run a named stage within the thread budget, without the libraries' own warnings."""
        with (
            stage(name, self.runtime),
            limited_threads(self.runtime.threads),
            warnings.catch_warnings(action="ignore"),
        ):
            yield

    def measure(self, name: str, figures: Callable[[], Json], file_name: str) -> Path:
        """`attempt` a measure as a `stage`, and write its figures."""
        with self.stage(name):
            return write_json(file_name, attempt(figures))


def real_values(image: Image) -> np.ndarray:
    """Read a series, as a magnitude if it is complex, with zeros for values that are not finite."""
    values = abs(image.read()) if image.is_complex else image.read()
    if np.isfinite(values).all():
        return values
    return np.nan_to_num(values, copy=False, posinf=0, neginf=0)


def read_map(path: PathLike) -> np.ndarray:
    """Read a 3D image."""
    return open_image(path).read()[..., 0]


def attempt(measure: Callable[[], Json]) -> Json:
    """Return a measure's figures, or its reason for having none."""
    try:
        return measure()
    except UnavailableError as error:
        return {"unavailable": str(error)}


def find_regions(
    dwi: Series,
    masks: dict[str, Content] | None = None,
    voxels: dict[str, list[int]] | None = None,
    alignment: Content | None = None,
    **options: Any,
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

    subject = Subject(dwi, **options)
    wanted: Json = {**(masks or {}), **(voxels or {})}
    given = {name: read_region(name, value, subject.image) for name, value in wanted.items()}
    with subject.stage("Finding regions"):
        covered = load_alignment(alignment).covered() if alignment else None
        found = regions.find_regions(subject.read(), subject.acquisition, given, covered)
    return found.save("regions.safetensors"), subject.write_maps(found.masks)


def measure_snr(dwi: Series, image: Content, regions: Content, **options: Any) -> File:
    """Measure the SNR and CNR of each weighted volume."""
    from pydra_difusion.evaluation.snr import snr_and_cnr

    subject = Subject(dwi, regions, **options)

    def figures() -> Json:
        slice_axis = subject.image.slice_axis
        return snr_and_cnr(subject.read(image), subject.acquisition, subject.regions, slice_axis)

    return subject.measure("Measuring SNR", figures, "snr.json")


def measure_model_fit(
    dwi: Series,
    image: Content,
    regions: Content,
    blind: list[Content] | None = None,
    independent: bool = False,
    evaluation: EvaluationSettings = EvaluationSettings(),
    **options: Any,
) -> File:
    """Measure the R² of DTI and CSD.

    Parameters
    ----------
    blind : list of files
        The denoiser's results without each fold in turn.
    independent : bool
        Whether each volume of image is independent of the others, so that blind is not needed.
    """
    from pydra_difusion.evaluation.model_fit import model_fit, scored_voxels

    subject = Subject(dwi, regions, **options)
    voxels = scored_voxels(subject.regions, evaluation)

    def signals(data: np.ndarray) -> dict[str, np.ndarray]:
        return {name: data[where] for name, where in voxels.items()}

    def figures() -> Json:
        raw = signals(subject.read())
        result = signals(subject.read(image))
        unseen = [signals(real_values(open_image(file))) for file in blind] if blind else None
        found = model_fit(raw, result, unseen, subject.acquisition, subject.regions, evaluation)
        if independent:
            found["held_out_is_approximate"] = False
        return found

    return subject.measure("Fitting models", figures, "model_fit.json")


def map_tensor(
    dwi: Series, image: Content, regions: Content, **options: Any
) -> tuple[File, list[File]]:
    """Compute DTI maps, their means in white matter, and the ten-direction test."""
    from pydra_difusion.evaluation.tensor_maps import RANGES, ten_direction_test, tensor_maps

    subject = Subject(dwi, regions, **options)
    written: list[File] = []

    def figures() -> Json:
        shared = subject.acquisition, subject.regions["brain"]
        raw_maps = subject.regions.raw_maps or tensor_maps(subject.read(), *shared)
        data = subject.read(image)
        maps = raw_maps if Path(image).samefile(dwi) else tensor_maps(data, *shared)
        written.extend(subject.write_maps(maps))
        return {
            "white_matter": attempt(
                lambda: {n: maps[n][subject.regions["white_matter"]].mean() for n in RANGES}
            ),
            "ten_directions": attempt(
                lambda: ten_direction_test(data, raw_maps, *shared, subject.image.slice_axis)
            ),
        }

    return subject.measure("Mapping the tensor", figures, "tensor.json"), written


def track_bundle(
    dwi: Series,
    image: Content,
    regions: Content,
    evaluation: EvaluationSettings = EvaluationSettings(),
    **options: Any,
) -> tuple[File, list[File]]:
    """Track from the seed region to the target, and measure the bundle's coherence."""
    from pydra_difusion.evaluation import fbc, tracking
    from pydra_difusion.evaluation.tractogram import write_tractogram

    subject = Subject(dwi, regions, **options)
    threads = subject.threads
    written = []

    def figures() -> Json:
        lines, seeds = tracking.track_bundle(
            subject.read(image), subject.acquisition, subject.regions, evaluation, threads
        )
        voxel_size = float(np.cbrt(subject.acquisition.voxel_size.prod()))
        coherence = fbc.coherence(lines, voxel_size, threads)
        for name, cleaned in (("bundle.trk", False), ("bundle_cleaned.trk", True)):
            written.append(write_tractogram(name, lines, coherence, subject.image, cleaned))
        scored = [lines[index] for index in coherence.scored]
        found = {"seeds": seeds, "too_short": len(lines) - len(scored)} | coherence.summary()
        if evaluation.dipy_fbc:
            found["dipy_relative_fbc"] = fbc.dipy_relative_fbc(scored, threads=threads).mean()
        return found

    return subject.measure("Tracking", figures, "bundle.json"), written


def compare_reference(
    dwi: Series, image: Content, regions: Content, reference: Content | None = None, **options: Any
) -> File:
    """Measure the errors against a clean image or a repeat scan."""
    from pydra_difusion.evaluation.crossings import crossings_found
    from pydra_difusion.evaluation.reference import image_errors, tensor_errors
    from pydra_difusion.evaluation.worth import against_reference

    if reference is None:
        return write_json("reference.json", {"unavailable": "No reference was given."})
    subject = Subject(dwi, regions, **options)
    data = subject.read(image)
    truth = subject.read(reference)
    acquisition = subject.acquisition

    def worth() -> Json:
        white = subject.regions["white_matter"]
        return against_reference(data[white], subject.read()[white], truth[white], acquisition)

    def crossings() -> Json:
        white = subject.regions.sample("white_matter", _CROSSING_VOXELS, 0)
        single_fibres = truth[subject.regions["response"]]
        return crossings_found(data[white], truth[white], single_fibres, acquisition)

    def figures() -> Json:
        shared = acquisition, subject.regions
        return {
            "image": attempt(lambda: image_errors(data, truth, *shared, subject.image.slice_axis)),
            "tensor": attempt(lambda: tensor_errors(data, subject.read(), truth, *shared)),
            "worth": attempt(worth),
            "crossings": attempt(crossings),
        }

    return subject.measure("Comparing with the reference", figures, "reference.json")


FIGURES = {"figures": "The figures, in JSON."}
REGIONS = {"regions": "The regions, for later tasks.", "images": "Each region as a mask."}

FindRegions = task(find_regions, "FindRegions", SUBJECT, **REGIONS)
MeasureSnr = task(measure_snr, "MeasureSnr", SUBJECT, **FIGURES)
MeasureModelFit = task(measure_model_fit, "MeasureModelFit", SUBJECT, **FIGURES)
MapTensor = task(map_tensor, "MapTensor", SUBJECT, **FIGURES, maps="FA, MD, AD, RD and colour FA.")
TrackBundle = Needs(minutes=120)(
    task(
        track_bundle,
        "TrackBundle",
        SUBJECT,
        **FIGURES,
        tractograms="The bundle's tractogram, before and after cleaning.",
    )
)
CompareReference = task(compare_reference, "CompareReference", SUBJECT, **FIGURES)

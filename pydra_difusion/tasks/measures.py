"""One task a measure. `dwi` is the raw scan, and `image` the series being scored.

Each gives a JSON file of figures, in which whatever the scan cannot support is
``{"unavailable": reason}``. Imports are late, so that a cached run does not wait for DIPY.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from fileformats.generic import File

from pydra_difusion.evaluation.metrics import attempt
from pydra_difusion.evaluation.series import finite_magnitude
from pydra_difusion.scan.formats import open_image, write_image
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.scan.source import ScanFiles, open_companion, read_region
from pydra_difusion.scan.tables import beside, write_gradients
from pydra_difusion.settings import EvaluationSettings, Runtime
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.defaults import B0_THRESHOLD
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json, PathLike, copy, write_json
from pydra_difusion.support.machine import limited_threads, thread_budget
from pydra_difusion.support.messages import stage
from pydra_difusion.tasks.inputs import CompressedNifti, Content, Series
from pydra_difusion.tasks.ports import SCAN_FILES, Ports, task

if TYPE_CHECKING:
    from pydra_difusion.evaluation.scoring import Arm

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
        self.image = image = self.source.image
        table = self.source.gradients
        self.acquisition = Acquisition(image.affine, table, self.threads, image.slice_axis)
        self.regions = load_regions(regions) if regions else Regions({}, {}, {})

    def open(self, dwi: PathLike, regions: PathLike | None = None) -> "Subject":
        """Open another scan with the same options."""
        return Subject(dwi, regions, self.b0_threshold, self.runtime)

    def read(self, path: PathLike | None = None) -> np.ndarray:
        """Read the `finite_magnitude` of the raw scan, or of a series with the same volumes."""
        return finite_magnitude((open_companion(path, self.image) if path else self.image).read())

    def arm(self, data: np.ndarray, evaluation: EvaluationSettings = EvaluationSettings()) -> "Arm":
        """Set a series beside the raw scan, to be scored."""
        from pydra_difusion.evaluation.scoring import Arm

        return Arm(data, self.read(), self.acquisition, self.regions, evaluation)

    def write_scan(self, name: str, data: np.ndarray, table: Gradients | None = None) -> Series:
        """Write a scan, and beside it this one's sidecar and its table, or else `table`."""
        if table := table or self.source.gradients:
            write_gradients(name, table)
        sidecar = Path(self.files.metadata or beside(self.files.dwi, ".json"))
        if sidecar.is_file():
            copy(sidecar, beside(name, ".json"))
        return Series(write_image(name, data, self.image))

    def write_maps(self, make: Callable[[], dict[str, np.ndarray]]) -> list[File]:
        """Write the images that `make` gives, each under its name; none if they are unavailable."""
        maps = {}
        with suppress(UnavailableError):
            maps = make()
        paths = (write_image(f"{name}.nii.gz", data, self.image) for name, data in maps.items())
        return list(map(CompressedNifti, paths))

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Run a named stage within the thread budget, without the libraries' own warnings."""
        with (
            stage(name, self.runtime),
            limited_threads(self.runtime.threads),
            warnings.catch_warnings(action="ignore"),
        ):
            yield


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
    return found.save("regions.safetensors"), subject.write_maps(lambda: found.masks)


def measure_snr(dwi: Series, image: Content, regions: Content, **options: Any) -> File:
    """Measure the SNR and CNR of each weighted volume."""
    subject = Subject(dwi, regions, **options)
    with subject.stage("Measuring SNR"):
        return write_json("snr.json", attempt(subject.arm(subject.read(image)).snr))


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
    subject = Subject(dwi, regions, **options)
    arm = subject.arm(subject.read(image), evaluation)
    unseen = (finite_magnitude(open_image(file).read()) for file in blind or ())
    with subject.stage("Fitting models"):
        return write_json("model_fit.json", attempt(arm.model_fit, unseen, independent))


def map_tensor(
    dwi: Series, image: Content, regions: Content, **options: Any
) -> tuple[File, list[File]]:
    """Compute DTI maps, their means in white matter, and the ten-direction test."""
    subject = Subject(dwi, regions, **options)
    arm = subject.arm(subject.read(image))
    with subject.stage("Mapping the tensor"):
        return write_json("tensor.json", attempt(arm.tensor)), subject.write_maps(lambda: arm.maps)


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
    acquisition = subject.acquisition
    written = []

    def figures() -> Json:
        data = subject.read(image)
        lines, seeds = tracking.track_bundle(data, acquisition, subject.regions, evaluation)
        coherence = fbc.coherence(lines, acquisition.mean_voxel_size, subject.threads)
        for name, cleaned in (("bundle.trk", False), ("bundle_cleaned.trk", True)):
            written.append(write_tractogram(name, lines, coherence, subject.image, cleaned))
        scored = [lines[index] for index in coherence.scored]
        found = {"seeds": seeds, "too_short": len(lines) - len(scored)} | coherence.summary()
        if evaluation.dipy_fbc:
            found["dipy_relative_fbc"] = fbc.dipy_relative_fbc(
                scored, threads=subject.threads
            ).mean()
        return found

    with subject.stage("Tracking"):
        return write_json("bundle.json", attempt(figures)), written


def compare_reference(
    dwi: Series, image: Content, regions: Content, reference: Content | None = None, **options: Any
) -> File:
    """Measure the errors against a clean image or a repeat scan."""
    subject = Subject(dwi, regions, **options)
    arm = subject.arm(subject.read(image))
    truth = subject.read(reference) if reference else None
    with subject.stage("Comparing with the reference"):
        return write_json("reference.json", attempt(arm.errors, truth))


FIGURES = {"figures": "The figures, in JSON."}
MAPS = {"maps": "FA, MD, AD, RD and colour FA."}
REGIONS = {"regions": "The regions, for later tasks.", "images": "Each region as a mask."}

FindRegions = task(find_regions, "FindRegions", SUBJECT, **REGIONS)
MeasureSnr = task(measure_snr, "MeasureSnr", SUBJECT, **FIGURES)
MeasureModelFit = task(measure_model_fit, "MeasureModelFit", SUBJECT, **FIGURES)
MapTensor = task(map_tensor, "MapTensor", SUBJECT, **FIGURES, **MAPS)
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

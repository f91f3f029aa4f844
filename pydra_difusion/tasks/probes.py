"""Preparing an evaluation: the aligned scan, its regions, and the other scans to denoise."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from fileformats.generic import File

from pydra_difusion.evaluation.series import finite_magnitude
from pydra_difusion.scan.formats import Image, write_image
from pydra_difusion.scan.formats.magnitude import real_valued
from pydra_difusion.scan.repeat import open_repeat
from pydra_difusion.scan.source import Source
from pydra_difusion.settings import EvaluationSettings, Runtime
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import PathLike, copy
from pydra_difusion.tasks.axes import along_image_axes
from pydra_difusion.tasks.denoising import estimate_noise, load_prepared
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.measures import REGIONS, Subject, find_regions
from pydra_difusion.tasks.ports import SCAN_FILES, task

if TYPE_CHECKING:
    from pydra_difusion.evaluation.alignment import Alignment


@attrs.frozen
class AlignedScan:
    """The files of a raw scan before and after motion correction."""

    #: The scan as one NIfTI, complex if it has a phase, with its table and sidecar beside it.
    stored: Series
    #: The estimate of its noise and motion.
    noise: Content
    #: Its aligned magnitude, with the rotated table beside it.
    aligned: Series
    alignment: Content

    def transforms(self) -> "Alignment":
        """Load the `alignment`."""
        from pydra_difusion.evaluation.alignment import load_alignment

        return load_alignment(self.alignment)


@attrs.frozen
class Fold:
    """The scan without one fold of its directions."""

    dwi: Series
    noise: Content
    #: The indices of the volumes that remain.
    volumes: list[int]


@attrs.frozen
class Lesions:
    """The scan with faint lesions in its white matter."""

    dwi: Series
    #: Their positions and sizes.
    record: Content


@attrs.frozen
class NoisePair:
    """The scan plus and minus noise like its own."""

    dwi: list[Series]
    noise: Content
    #: The aligned difference of their magnitudes.
    difference: Content


@attrs.frozen
class Probes:
    """What each denoiser is run on besides the scan. What that cannot support is missing."""

    folds: list[Fold]
    lesions: Lesions | None
    pair: NoisePair | None
    repeat: AlignedScan | None
    #: Masks of all that is read of the results of the folds, and of the lesions and the pair.
    fold_focus: Content | None
    focus: Content | None


def prepare_evaluation(
    dwi: Series,
    noise: Content,
    masks: dict[str, Content],
    voxels: dict[str, list[int]] | None,
    repeat: Series | None,
    coils: float | str,
    b0_threshold: float,
    evaluation: EvaluationSettings,
    runtime: Runtime,
    **files: Any,
) -> tuple[File, AlignedScan, Probes, File, list[File]]:
    """Align a raw scan and its repeat, find its regions, and make its altered copies.

    Parameters
    ----------
    masks : dict of files
        Regions given as masks, by name.
    voxels : dict of lists
        Regions given as one voxel's i, j, k, by name.
    """
    from pydra_difusion.evaluation.focus import focus_masks

    options: dict[str, Any] = {"b0_threshold": b0_threshold, "runtime": runtime}
    raw = Subject(dwi, **options, **files)
    stored, magnitude = _copy_scan(raw, evaluation.bvec_axes)
    scan = _align("scan", raw, stored, copy(noise, "noise.safetensors"), magnitude)
    alignment = scan.transforms()
    regions, images = find_regions(
        scan.aligned, masks, voxels, scan.alignment if alignment.moves else None, **options
    )
    aligned = raw.open(scan.aligned, regions)
    second = None
    if repeat:
        image = checked_repeat(repeat, raw.source, b0_threshold)
        copied = raw.write_scan("repeat.nii", image.read())
        estimate, _ = estimate_noise(copied, coils=coils, **options)
        second = _align("repeat", raw.open(copied), copied, estimate, magnitude, aligned)
    fold_focus, focus = (
        None if mask is None else Content(write_image(f"focus-{index}.nii", mask, raw.image))
        for index, mask in enumerate(focus_masks(aligned.regions, evaluation, alignment))
    )
    with raw.stage("Altering the scan"):
        data = raw.open(stored).image.read()
        folds = _hide_folds(data, raw, scan, aligned, evaluation)
        lesions = _plant_lesions(data, raw, scan, aligned, evaluation.seed)
        pair = _add_noise(data, raw, scan, evaluation.seed)
    return magnitude, scan, Probes(folds, lesions, pair, second, fold_focus, focus), regions, images


def checked_repeat(path: PathLike, scan: Source, b0_threshold: float) -> Image:
    """Open a repeat, and refuse one of another protocol or another head."""
    from pydra_difusion.evaluation.acquisition import Acquisition
    from pydra_difusion.evaluation.repeat import require_same_head

    repeat = open_repeat(path, scan, b0_threshold)
    first = finite_magnitude(real_valued(scan.image, scan.imaginary).read())
    acquisition = Acquisition(scan.image.affine, scan.gradients)
    require_same_head(path, first, finite_magnitude(repeat.read()), acquisition)
    return repeat


def _copy_scan(raw: Subject, bvec_axes: str) -> tuple[Series, Series]:
    """Write the scan for the denoisers, and its magnitude with FSL's table for the measures."""
    if raw.source.has_phase:
        loaded = raw.source.load()
        magnitude = loaded.data
        values = magnitude if loaded.complex_data is None else loaded.complex_data
    else:
        values = magnitude = raw.image.read()
    stored = raw.write_scan("scan.nii", values)
    table = along_image_axes(raw.source) if bvec_axes == "image" else None
    if values is magnitude and not table:
        return stored, stored
    return stored, raw.write_scan("magnitude.nii", magnitude, table)


def _align(
    name: str,
    raw: Subject,
    stored: Series,
    noise: PathLike,
    magnitude: Series,
    onto: Subject | None = None,
) -> AlignedScan:
    """Correct `stored` for the motion in `noise`, which was estimated from `raw`.

    `magnitude` has the table that the measures use. A repeat is also registered `onto` the scan.
    """
    from pydra_difusion.evaluation.alignment import Alignment
    from pydra_difusion.evaluation.repeat import registered

    motion = load_prepared(raw.files, noise, raw.b0_threshold).motion
    like = raw.open(magnitude)
    data = like.read(stored)
    table = like.acquisition.gradients
    with like.stage("Aligning"):
        alignment = Alignment.of(data, motion, like.acquisition.voxel_size, raw.source.slice_axis)
        alignment = alignment.with_shells_joined(data, table, like.threads)
        if onto:
            brain = onto.regions.masks.get("brain", alignment.measured)
            alignment = registered(alignment, data, onto.read(), like.acquisition, brain)
        rotated = table and alignment.rotate(table, like.image.affine)
        aligned = like.write_scan(
            f"{name}-aligned.nii", alignment.apply(data, like.threads), rotated
        )
    saved = alignment.save(f"{name}-alignment.safetensors")
    return AlignedScan(stored, Content(noise), aligned, Content(saved))


def _hide_folds(
    data: np.ndarray,
    raw: Subject,
    scan: AlignedScan,
    aligned: Subject,
    evaluation: EvaluationSettings,
) -> list[Fold]:
    from pydra_difusion.evaluation.model_fit import make_folds
    from pydra_difusion.method.prepare.stored import save_part_of_estimate

    try:
        hidden = make_folds(aligned.acquisition, evaluation)
    except UnavailableError:
        return []
    folds = []
    for index, volumes in enumerate(hidden):
        shown = np.delete(np.arange(data.shape[3]), volumes)
        table = raw.acquisition.table.select(shown)
        dwi = raw.write_scan(f"fold-{index}.nii", data[..., shown], table)
        noise = save_part_of_estimate(f"fold-{index}.safetensors", scan.noise, shown)
        folds.append(Fold(dwi, Content(noise), shown.tolist()))
    return folds


def _plant_lesions(
    data: np.ndarray, raw: Subject, scan: AlignedScan, aligned: Subject, seed: int
) -> Lesions | None:
    from pydra_difusion.evaluation.planting import plant_lesions

    try:
        changed, lesions = plant_lesions(
            data, aligned.read(), scan.transforms(), aligned.acquisition, aligned.regions, seed
        )
    except UnavailableError:
        return None
    dwi = raw.write_scan("planted.nii", changed)
    return Lesions(dwi, Content(lesions.save("lesions.safetensors")))


def _add_noise(data: np.ndarray, raw: Subject, scan: AlignedScan, seed: int) -> NoisePair | None:
    from pydra_difusion.evaluation.noise_probe import noisier_pair, raised
    from pydra_difusion.method.prepare.stored import save_estimate

    prepared = load_prepared(raw.files, scan.noise, raw.b0_threshold)
    if prepared.noise.failure:
        return None
    plus, minus = noisier_pair(data, prepared, seed)
    pair = [raw.write_scan("plus.nii", plus), raw.write_scan("minus.nii", minus)]
    del plus, minus
    difference = scan.transforms().apply(np.subtract(*map(raw.read, pair)), raw.threads)
    prepared.noise = raised(prepared.noise)
    noise = save_estimate("noisier.safetensors", prepared)
    return NoisePair(pair, Content(noise), Content(write_image("added.nii", difference, raw.image)))


PrepareEvaluation = Needs(memory_factor=5, minutes=30)(
    task(
        prepare_evaluation,
        "PrepareEvaluation",
        SCAN_FILES,
        magnitude="The raw magnitude, with its table in FSL's frame beside it.",
        scan="The scan and its alignment.",
        probes="Its altered copies and its repeat.",
        **REGIONS,
    )
)

"""Preparing an evaluation: the aligned scan, its regions, and altered copies to denoise again."""

from typing import Any

import attrs
import numpy as np
from fileformats.generic import File

from pydra_difusion.scan.formats import write_image
from pydra_difusion.scan.source import open_scan
from pydra_difusion.settings import EvaluationSettings, Runtime
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import copy
from pydra_difusion.tasks.alignment import AlignedScan, align_scan
from pydra_difusion.tasks.axes import restate_table
from pydra_difusion.tasks.denoising import load_prepared
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.measures import REGIONS, Subject, find_regions
from pydra_difusion.tasks.ports import SCAN_FILES, task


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
    """Altered copies of a scan. Those that it cannot support are missing."""

    folds: list[Fold]
    lesions: Lesions | None
    pair: NoisePair | None


def prepare_evaluation(
    dwi: Series,
    noise: Content,
    masks: dict[str, Content],
    voxels: dict[str, list[int]] | None,
    b0_threshold: float,
    evaluation: EvaluationSettings,
    runtime: Runtime,
    **files: Any,
) -> tuple[File, AlignedScan, Probes, File, list[File]]:
    """Align a raw scan, find its regions, and make its altered copies.

    Parameters
    ----------
    masks : dict of files
        Regions given as masks, by name.
    voxels : dict of lists
        Regions given as one voxel's i, j, k, by name.
    """
    options: dict[str, Any] = {"b0_threshold": b0_threshold, "runtime": runtime}
    raw = Subject(dwi, **options, **files)
    stored, magnitude = _copy_scan(raw, evaluation.bvec_axes)
    scan = align_scan(raw, stored, copy(noise, "noise.safetensors"), raw.open(magnitude))
    regions, images = find_regions(scan.aligned, masks, voxels, scan.alignment, **options)
    aligned = raw.open(scan.aligned, regions)
    probes = Probes(
        _hide_folds(raw, scan, aligned, evaluation),
        _plant_lesions(raw, scan, aligned, evaluation.seed),
        _add_noise(raw, scan, evaluation.seed),
    )
    return magnitude, scan, probes, regions, images


def _copy_scan(raw: Subject, bvec_axes: str) -> tuple[Series, Series]:
    """Write the scan for the denoisers, and its magnitude with FSL's table for the measures."""
    if raw.source.has_phase:
        loaded = raw.source.load()
        magnitude = loaded.data
        values = magnitude if loaded.complex_data is None else loaded.complex_data
    else:
        values = magnitude = raw.image.read()
    stored = raw.write_scan("scan.nii", values)
    table = None
    if bvec_axes == "image":
        dwi, bval, bvec, *_ = raw.files
        restated = restate_table(dwi, bval, bvec, raw.b0_threshold)
        table = open_scan(dwi, *restated, b0_threshold=raw.b0_threshold).gradients
    elif values is magnitude:
        return stored, stored
    return stored, raw.write_scan("magnitude.nii", magnitude, table)


def _hide_folds(
    raw: Subject, scan: AlignedScan, aligned: Subject, evaluation: EvaluationSettings
) -> list[Fold]:
    from pydra_difusion.evaluation.model_fit import make_folds, shown_volumes
    from pydra_difusion.method.prepare.stored import save_part_of_estimate

    try:
        count = len(make_folds(aligned.acquisition, evaluation))
    except UnavailableError:
        return []
    data = raw.open(scan.stored).image.read()
    folds = []
    for index in range(count):
        shown = shown_volumes(aligned.acquisition, evaluation, index)
        table = raw.acquisition.table.select(shown)
        dwi = raw.write_scan(f"fold-{index}.nii", data[..., shown], table)
        noise = save_part_of_estimate(f"fold-{index}.safetensors", scan.noise, shown)
        folds.append(Fold(dwi, Content(noise), shown.tolist()))
    return folds


def _plant_lesions(raw: Subject, scan: AlignedScan, aligned: Subject, seed: int) -> Lesions | None:
    """The lesions are placed in the aligned scan, so that they move with the head."""
    from pydra_difusion.evaluation.planting import make_lesions, planted

    with raw.stage("Planting lesions"):
        before = aligned.read()
        try:
            white = aligned.regions["white_matter"]
            lesions = make_lesions(before, aligned.acquisition, white, seed)
        except UnavailableError:
            return None
        change = lesions.as_series(before.shape)
        if transforms := scan.transforms():
            change = transforms.inverse().apply(change, raw.threads)
        changed = planted(raw.open(scan.stored).image.read(), change, raw.source.slice_axis)
        dwi = raw.write_scan("planted.nii", changed)
        after = scan.align(raw.read(dwi), raw.threads)
    voxels = tuple(lesions.places.T)
    lesions = attrs.evolve(lesions, change=after[voxels] - before[voxels])
    return Lesions(dwi, Content(lesions.save("lesions.safetensors")))


def _add_noise(raw: Subject, scan: AlignedScan, seed: int) -> NoisePair | None:
    from pydra_difusion.evaluation.noise_probe import noisier_pair, raised
    from pydra_difusion.method.prepare.stored import save_estimate

    prepared = load_prepared(raw.files, scan.noise, raw.b0_threshold)
    if prepared.noise.failure:
        return None
    with raw.stage("Adding noise"):
        plus, minus = noisier_pair(raw.open(scan.stored).image.read(), prepared, seed)
        pair = [raw.write_scan("plus.nii", plus), raw.write_scan("minus.nii", minus)]
        del plus, minus
        difference = scan.align(np.subtract(*map(raw.read, pair)), raw.threads)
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
        probes="Its altered copies.",
        **REGIONS,
    )
)

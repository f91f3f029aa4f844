"""The measures that are taken in each of a user's regions."""

from typing import TYPE_CHECKING, Any

import numpy as np
from fileformats.generic import File

from pydra_difusion.scan.formats import stem
from pydra_difusion.scan.labels import read_labels
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json, write_json
from pydra_difusion.tasks.alignment import AlignedScan
from pydra_difusion.tasks.arms import Arm
from pydra_difusion.tasks.detail import NO_RERUN
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.measures import FIGURES, SUBJECT, Subject, attempt, read_map
from pydra_difusion.tasks.ports import task

if TYPE_CHECKING:
    from pydra_difusion.evaluation.regional import Voxels

_NO_TENSOR = "No tensor can be fitted to this scan."


def measure_regions(
    dwi: Series,
    image: Content,
    regions: Content,
    arm: Arm,
    maps: list[Content],
    sidecar: Content,
    sigma: Content,
    labels: Content | None,
    label_names: Content | None,
    repeat: AlignedScan | None,
    again: Content | None,
    **options: Any,
) -> File:
    """Measure each region's mean FA, MD, AD, RD and kurtosis, and its agreement with a repeat.

    Parameters
    ----------
    maps : list of files
        Those of image, from MapTensor.
    repeat : AlignedScan, optional
        From PrepareRepeat.
    again : file, optional
        The arm's result of the repeat, not aligned.
    """
    from pydra_difusion.evaluation import regional
    from pydra_difusion.evaluation.repeat import error_removed, retest
    from pydra_difusion.evaluation.tensor_maps import RANGES, tensor_maps
    from pydra_difusion.evaluation.worth import against_repeat

    subject = Subject(dwi, regions, **options)
    acquisition = subject.acquisition
    result = subject.read(image)
    labelled = read_labels(labels, subject.image, label_names) if labels else None

    def means() -> Json:
        found = _read_maps(maps, *RANGES)
        if regional.has_kurtosis(acquisition):
            found["mk"] = regional.kurtosis_map(result, acquisition, subject.regions["brain"])
        return regional.regional_means(found, regional.voxels_by_region(subject.regions, labelled))

    def map_pairs(repeat: AlignedScan) -> Json:
        if again is None:
            raise UnavailableError(NO_RERUN)
        first = _read_maps(maps, "fa", "md")
        data = repeat.align(arm.read(again, subject), subject.threads)
        second = tensor_maps(
            data, subject.open(repeat.aligned).acquisition, subject.regions["brain"]
        )
        return {name: (first[name], second[name]) for name in first}

    def agreement(repeat: AlignedScan) -> Json:
        pairs = attempt(lambda: map_pairs(repeat))
        raw = subject.read()
        second = subject.read(repeat.aligned)
        transforms = repeat.transforms()
        covered = transforms.covered() if transforms else np.asarray(second.any(3))
        # A fit of the repeat's logarithm has next to no floor, but its values have.
        brain = subject.regions["brain"].nonzero()
        floored = result.copy("K")
        floored[brain] = subject.floor(sigma, sidecar, brain).as_in(raw[brain], result[brain])

        def error(other: np.ndarray, where: "Voxels") -> Json:
            return attempt(
                lambda: error_removed(floored[where], raw[where], other[where], acquisition)
            )

        def in_region(voxels: "Voxels") -> Json:
            where = tuple(axis[covered[voxels]] for axis in voxels)
            stability = pairs if "unavailable" in pairs else attempt(lambda: retest(pairs, where))
            return {"error": error(second, where), "retest": stability}

        found = {"brain": in_region(brain)}
        if "white_matter" in subject.regions.masks:
            found["white_matter"] = in_region(subject.regions["white_matter"].nonzero())
        for name, voxels in regional.voxels_by_region(subject.regions, labelled).items():
            found[name] = in_region(voxels)
        if "white_matter" in subject.regions.masks:
            white = subject.regions["white_matter"] & covered
            found["white_matter"]["worth"] = attempt(
                lambda: against_repeat(result[white], raw[white], second[white], acquisition)
            )
        if transforms:  # this shows how much of the figure rests on the alignment
            found["brain"]["as_stored"] = error(subject.read(repeat.stored), brain)
        return found

    with subject.stage("Measuring the regions"):
        figures = {"regional": attempt(means)}
        if repeat:
            figures["repeat"] = attempt(lambda: agreement(repeat))
    return write_json("regional.json", figures)


def _read_maps(files: list[Content], *names: str) -> dict[str, np.ndarray]:
    if not files:
        raise UnavailableError(_NO_TENSOR)
    by_name = {stem(file).name: file for file in files}
    return {name: read_map(by_name[name]) for name in names}


MeasureRegions = Needs(memory_factor=4)(task(measure_regions, "MeasureRegions", SUBJECT, **FIGURES))

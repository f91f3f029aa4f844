"""The measures that are taken in each of a user's regions. Every series here is aligned."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from fileformats.generic import File

from pydra_difusion.scan.formats import open_image, stem
from pydra_difusion.scan.labels import read_labels
from pydra_difusion.settings import Runtime
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.defaults import B0_THRESHOLD
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json, write_json
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.measures import Subject, attempt, measuring
from pydra_difusion.tasks.ports import task
from pydra_difusion.tasks.probes import NO_RERUN

if TYPE_CHECKING:
    from pydra_difusion.evaluation.regional import Voxels

_NO_TENSOR = "No tensor can be fitted to this scan."


def measure_regions(
    dwi: Series,
    image: Content,
    regions: Content,
    maps: list[Content],
    labels: Content | None = None,
    label_names: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> File:
    """The mean FA, MD, AD and RD of each region, and its kurtosis if there are two shells.

    Parameters
    ----------
    maps : list of files
        Those of image, from MapTensor.
    labels : file, optional
        The regions, as an image of whole numbers; else they are the tissues.
    label_names : file, optional
        A table of their names.
    """
    from pydra_difusion.evaluation import regional
    from pydra_difusion.evaluation.tensor_maps import RANGES

    subject = Subject(dwi, None, None, b0_threshold, regions, runtime)

    def measure() -> Json:
        found = _read_maps(maps, *RANGES)
        if regional.has_kurtosis(subject.acquisition):
            given = subject.read(image), subject.acquisition, subject.regions["brain"]
            found["mk"] = regional.kurtosis_map(*given)
        return regional.regional_means(found, _voxels(subject, labels, label_names))

    with measuring("Measuring the regions", runtime):
        return write_json("regional.json", attempt(measure))


def measure_repeat(
    dwi: Series,
    image: Content,
    regions: Content,
    maps: list[Content],
    repeat: Series,
    unregistered: Content,
    sidecar: Content,
    sigma: Content,
    again: Content | None = None,
    alignment: Content | None = None,
    labels: Content | None = None,
    label_names: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> File:
    """The error that an arm removed, and the test-retest CoV and ICC of its FA and MD.

    Parameters
    ----------
    maps : list of files
        Those of image, from MapTensor.
    repeat : file
        The raw repeat, from AlignScan.
    unregistered : file
        The raw repeat as it was stored.
    again : file, optional
        The arm's result of the repeat.
    alignment : file, optional
        That of the repeat, which tells what it does not cover.
    labels : file, optional
        The regions, as an image of whole numbers; else they are the tissues.
    label_names : file, optional
        A table of their names.
    """
    from pydra_difusion.evaluation.alignment import load_alignment
    from pydra_difusion.evaluation.repeat import error_removed, retest
    from pydra_difusion.evaluation.tensor_maps import tensor_maps
    from pydra_difusion.evaluation.worth import against_repeat

    subject = Subject(dwi, None, None, b0_threshold, regions, runtime)
    second = Subject(repeat, None, None, b0_threshold, runtime=runtime)

    def both_maps() -> Json:
        if again is None:
            raise UnavailableError(NO_RERUN)
        first, brain = _read_maps(maps, "fa", "md"), subject.regions["brain"]
        other = tensor_maps(second.read(again), second.acquisition, brain)
        return {name: (values, other[name]) for name, values in first.items()}

    def measure() -> Json:
        result, raw, pairs = subject.read(image), subject.read(), attempt(both_maps)
        # A fit of the repeat's logarithm has next to no floor, but its values have.
        brain, with_floor = subject.regions["brain"].nonzero(), result.copy("K")
        with_floor[brain] = subject.floor(sigma, sidecar, brain).as_in(raw[brain], result[brain])
        series = with_floor, raw, second.read()
        seen = load_alignment(alignment).covered() if alignment else np.asarray(series[2].any(3))

        def of_region(voxels: "Voxels") -> Json:
            where = tuple(axis[seen[voxels]] for axis in voxels)
            data, raw, other = (each[where] for each in series)
            return {
                "error": attempt(lambda: error_removed(data, raw, other, subject.acquisition)),
                "retest": pairs
                if "unavailable" in pairs
                else attempt(lambda: retest(pairs, where)),
            }

        masks = subject.regions.masks | {"brain": subject.regions["brain"]}
        voxels: dict[str, Voxels] = {
            name: masks[name].nonzero() for name in ("brain", "white_matter") if name in masks
        }
        voxels |= _voxels(subject, labels, label_names)
        found = {name: of_region(where) for name, where in voxels.items()}
        if "white_matter" in found:
            white = masks["white_matter"] & seen
            given = result[white], raw[white], series[2][white], subject.acquisition
            worth = attempt(lambda: against_repeat(*given))
            found["white_matter"]["worth"] = worth
        if alignment:  # which shows how much of the figure rests on the alignment
            stored = subject.read(unregistered)
            data, raw, other = (each[voxels["brain"]] for each in (*series[:2], stored))
            found["brain"]["as_stored"] = attempt(
                lambda: error_removed(data, raw, other, subject.acquisition)
            )
        return found

    with measuring("Comparing with the repeat", runtime):
        return write_json("repeat.json", attempt(measure))


def _read_maps(files: list[Content], *names: str) -> dict[str, np.ndarray]:
    if not files:
        raise UnavailableError(_NO_TENSOR)
    by_name = {stem(Path(file)).name: file for file in files}
    return {name: open_image(by_name[name]).read()[..., 0] for name in names}


def _voxels(subject: Subject, labels: Content | None, names: Content | None) -> dict[str, "Voxels"]:
    from pydra_difusion.evaluation.regional import voxels_by_region

    given = read_labels(labels, subject.image, names) if labels else None
    return voxels_by_region(subject.regions, given)


MeasureRegions = task(measure_regions, "MeasureRegions", figures="The figures, in JSON.")
MeasureRepeat = Needs(memory_factor=4)(
    task(measure_repeat, "MeasureRepeat", figures="The figures, in JSON.")
)

"""What an arm's results of the probes tell: the detail that it keeps, and the noise it leaves."""

from typing import Any

import numpy as np
from fileformats.generic import File

from pydra_difusion.settings import EvaluationSettings
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.files import Json, write_json
from pydra_difusion.tasks.alignment import AlignedScan
from pydra_difusion.tasks.arms import Arm, noise_region
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.measures import FIGURES, SUBJECT, Subject, attempt
from pydra_difusion.tasks.ports import task
from pydra_difusion.tasks.probes import Probes

NO_RERUN = "An arm that is given as a file cannot be run again, which this measure needs."
_NO_LESIONS = "Lesions need a tensor, and white matter to be planted in."
_NO_NOISE = "The scan's noise could not be measured, so none like it could be added."


def measure_detail(
    dwi: Series,
    image: Content,
    regions: Content,
    arm: Arm,
    scan: AlignedScan,
    probes: Probes,
    sidecar: Content,
    sigma: Content,
    planted: Content | None,
    pair: list[Content] | None,
    evaluation: EvaluationSettings,
    **options: Any,
) -> File:
    """Measure an arm's worth, the detail that it keeps, the noise left, and the lesions found.

    Parameters
    ----------
    planted : file, optional
        The arm's result of the scan with lesions, not aligned.
    pair : list of files, optional
        Its results of the noise pair, not aligned.
    """
    from pydra_difusion.evaluation import detail, noise_probe
    from pydra_difusion.evaluation.planting import load_lesions, surroundings
    from pydra_difusion.evaluation.worth import by_added_noise
    from pydra_difusion.method.trust.worth import MAX_VOXELS, Samples

    subject = Subject(dwi, regions, **options)
    acquisition = subject.acquisition
    region = noise_region(subject)
    figures: Json = {
        "planted": {"unavailable": NO_RERUN if probes.lesions else _NO_LESIONS},
        "noise": {"unavailable": _NO_NOISE},
        "worth": {"estimated": {"unavailable": NO_RERUN if probes.pair else _NO_NOISE}},
    }

    def worth(raw: np.ndarray, result: np.ndarray, added: np.ndarray, passed: np.ndarray) -> Json:
        white = np.zeros(raw.shape[:3], bool)
        white[subject.regions.sample("white_matter", MAX_VOXELS, evaluation.seed)] = True
        removed = raw[white] - result[white]
        samples = Samples(surroundings(raw, white), removed, added[white], passed[white])
        floor = subject.floor(sigma, sidecar, white.nonzero())
        return by_added_noise(samples, result[white], floor, acquisition, evaluation.seed)

    with subject.stage("Measuring the detail kept"):
        result = subject.read(image)
        passed = None  # the part of the added noise that the arm let through
        if pair:
            passed = arm.read(pair[0], subject) - arm.read(pair[1], subject)
            passed = scan.align(passed, subject.threads)
        where = subject.regions.masks.get(region)
        if probes.pair and where is not None:
            raw = subject.read()
            added = subject.read(probes.pair.difference)
            volumes = acquisition.weighted_or_all
            floor = subject.floor(sigma, sidecar, where.nonzero())
            removed = raw - result
            removed[where] = raw[where] - floor.as_in(raw[where], result[where])
            noise: Json = {
                "left": {"unavailable": NO_RERUN},
                "removed": noise_probe.removed(removed, added, where, volumes),
            }
            if passed is not None:
                noise["left"] = noise_probe.left(passed, added, where, volumes)
                figures["worth"]["estimated"] = attempt(lambda: worth(raw, result, added, passed))
            figures["noise"] = {region: noise}
        figures["detection"] = figures["noise" if planted else "planted"]
        if probes.lesions and planted:
            lesions = load_lesions(probes.lesions.record)
            at = tuple(lesions.places.T)
            response = scan.align(arm.read(planted, subject), subject.threads)[at] - result[at]
            figures["planted"] = attempt(lambda: detail.detail_kept(response, lesions, acquisition))
            if passed is not None:
                figures["detection"] = attempt(
                    lambda: detail.detection(result[at], response, passed[at], lesions, acquisition)
                )
    return write_json("detail.json", figures)


MeasureDetail = Needs(memory_factor=5)(task(measure_detail, "MeasureDetail", SUBJECT, **FIGURES))

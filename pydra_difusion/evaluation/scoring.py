"""Every measure of one arm, but for its tracking. Series are aligned, and (x, y, z, volume).

Each method gives figures as ``metrics.json`` has them, or raises `UnavailableError`.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import TypeVar

import attrs
import numpy as np

from pydra_difusion.evaluation import detail, noise_probe, regional, worth
from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.crossings import crossings_found
from pydra_difusion.evaluation.floor import Floor
from pydra_difusion.evaluation.metrics import attempt
from pydra_difusion.evaluation.model_fit import model_fit, scored_voxels
from pydra_difusion.evaluation.planting import Lesions, surroundings
from pydra_difusion.evaluation.reference import image_errors, tensor_errors
from pydra_difusion.evaluation.regions import Regions, Voxels
from pydra_difusion.evaluation.repeat import error_removed, reproducibility
from pydra_difusion.evaluation.snr import snr_and_cnr
from pydra_difusion.evaluation.tensor_maps import RANGES, ten_direction_test, tensor_maps
from pydra_difusion.method.trust.worth import MAX_VOXELS
from pydra_difusion.scan.labels import Labels
from pydra_difusion.settings import EvaluationSettings
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json

_CROSSING_VOXELS = 2000
_NO_RERUN = "An arm that is given as a file cannot be run again, which this measure needs."
_NO_LESIONS = "Lesions need a tensor, and white matter to be planted in."
_NO_NOISE = "The scan's noise could not be measured, so none like it could be added."

_Value = TypeVar("_Value")


@attrs.frozen(eq=False, slots=False)
class Arm:
    """A series under comparison, and the `raw` scan that it was made from."""

    data: np.ndarray
    raw: np.ndarray
    acquisition: Acquisition
    regions: Regions
    settings: EvaluationSettings

    @cached_property
    def maps(self) -> dict[str, np.ndarray]:
        """Its DTI maps."""
        return tensor_maps(self.data, self.acquisition, self.regions["brain"])

    def snr(self) -> Json:
        """The SNR and CNR of each weighted volume."""
        return snr_and_cnr(self.data, self.acquisition, self.regions)

    def model_fit(self, blind: Iterable[np.ndarray], independent: bool) -> Json:
        """The R² of DTI and CSD. `blind` are its results without each fold in turn.

        Those are not needed if each of its volumes is `independent` of the others.
        """
        voxels = scored_voxels(self.regions, self.settings)

        def signals(series: np.ndarray) -> dict[str, np.ndarray]:
            return {name: series[where] for name, where in voxels.items()}

        unseen = list(map(signals, blind))
        shared = self.acquisition, self.regions, self.settings
        found = model_fit(signals(self.raw), signals(self.data), unseen, *shared)
        return {"held_out_is_approximate": not (unseen or independent)} | found

    def tensor(self) -> Json:
        """The means of its `maps` in white matter, and the ten-direction test."""
        shared = self.acquisition, self.regions["brain"]
        raw_maps = tensor_maps(self.raw, *shared)
        return {
            "white_matter": attempt(
                lambda: {n: self.maps[n][self.regions["white_matter"]].mean() for n in RANGES}
            ),
            "ten_directions": attempt(ten_direction_test, self.data, raw_maps, *shared),
        }

    def regional(self, labels: Labels | None) -> Json:
        """Each region's mean FA, MD, AD, RD and, if the protocol allows, kurtosis."""
        maps = {name: self.maps[name] for name in RANGES}
        if regional.has_kurtosis(self.acquisition):
            maps["mk"] = regional.kurtosis_map(self.data, self.acquisition, self.regions["brain"])
        return regional.regional_means(maps, regional.voxels_by_region(self.regions, labels))

    def errors(self, reference: np.ndarray | None) -> Json:
        """Its errors against a clean image or a repeat scan."""
        truth = _required(reference, "No reference was given.")
        acquisition = self.acquisition
        regions = self.regions

        def worth_in_white_matter() -> Json:
            white = regions["white_matter"]
            signals = self.data[white], self.raw[white], truth[white]
            return worth.against_reference(*signals, acquisition)

        def crossings() -> Json:
            white = regions.sample("white_matter", _CROSSING_VOXELS, 0)
            single_fibres = truth[regions["response"]]
            return crossings_found(self.data[white], truth[white], single_fibres, acquisition)

        return {
            "image": attempt(image_errors, self.data, truth, acquisition, regions),
            "tensor": attempt(tensor_errors, self.data, self.raw, truth, acquisition, regions),
            "worth": attempt(worth_in_white_matter),
            "crossings": attempt(crossings),
        }


@attrs.frozen(eq=False)
class Responses:
    """What an `arm` made of added noise and of planted lesions. What is missing is None."""

    arm: Arm
    floor: Floor
    #: The difference of the noise pair, and that of the arm's results of it.
    added: np.ndarray | None
    passed: np.ndarray | None
    #: The lesions, and the arm's result of the scan that has them.
    lesions: Lesions | None
    planted: np.ndarray | None

    def figures(self) -> Json:
        """The detail kept, the noise left, the worth that follows, and the lesions found."""
        return {
            "planted": attempt(self._detail_kept),
            "noise": attempt(self._noise),
            "worth": {"estimated": attempt(self._worth)},
            "detection": attempt(self._detection),
        }

    def _detail_kept(self) -> Json:
        lesions, response = self._response()
        return detail.detail_kept(response, lesions, self.arm.acquisition)

    def _detection(self) -> Json:
        lesions, response = self._response()
        result = self.arm.data[lesions.voxels]
        passed = self._passed(lesions.voxels)
        return detail.detection(result, response, passed, lesions, self.arm.acquisition)

    def _noise(self) -> Json:
        arm = self.arm
        region = noise_probe.noise_region(arm.regions)
        where = arm.regions[region]
        voxels = where.nonzero()
        volumes = arm.acquisition.weighted_or_all
        added = self._added(voxels)[:, volumes]
        raw = arm.raw[voxels]
        residual = raw - self.floor.at(voxels).as_in(raw, arm.data[voxels])
        left = attempt(lambda: noise_probe.left(self._passed(voxels)[:, volumes], added, where))
        removed = noise_probe.removed(residual[:, volumes], added, where)
        return {region: {"left": left, "removed": removed}}

    def _worth(self) -> Json:
        arm = self.arm
        white = arm.regions.sample("white_matter", MAX_VOXELS, arm.settings.seed)
        return worth.by_added_noise(
            arm.data[white],
            arm.raw[white],
            surroundings(arm.raw, white),
            self._added(white),
            self._passed(white),
            self.floor.at(white),
            arm.acquisition,
            arm.settings.seed,
        )

    def _response(self) -> tuple[Lesions, np.ndarray]:
        """The lesions, and the (voxel, volume) change that they make in the arm's result."""
        lesions = _required(self.lesions, _NO_LESIONS)
        planted = _required(self.planted, _NO_RERUN)
        return lesions, planted[lesions.voxels] - self.arm.data[lesions.voxels]

    def _added(self, voxels: Voxels) -> np.ndarray:
        return _required(self.added, _NO_NOISE)[voxels]

    def _passed(self, voxels: Voxels) -> np.ndarray:
        return _required(self.passed, _NO_NOISE if self.added is None else _NO_RERUN)[voxels]


@attrs.frozen(eq=False, slots=False)
class Retest:
    """An `arm` beside a second acquisition, which is registered to the first."""

    arm: Arm
    floor: Floor
    repeat: np.ndarray
    #: The repeat's own, since its gradients were rotated with it.
    acquisition: Acquisition
    #: The mask of the voxels that all its volumes measured.
    covered: np.ndarray
    #: The repeat before it was registered, if it had to be.
    unregistered: np.ndarray | None
    #: The arm's result of it, if the arm can be run again.
    again: np.ndarray | None

    def figures(self, labels: Labels | None) -> Json:
        """The error removed and the reproducibility in each region, and the arm's worth."""
        arm = self.arm
        regions = arm.regions
        brain = regions["brain"].nonzero()
        voxels = {"brain": brain}
        if "white_matter" in regions.masks:
            voxels["white_matter"] = regions["white_matter"].nonzero()
        voxels |= regional.voxels_by_region(regions, labels)
        # A fit of the repeat's logarithm has next to no floor, but its values have.
        floored = arm.data.copy("K")
        floored[brain] = self.floor.at(brain).as_in(arm.raw[brain], arm.data[brain])

        def error(repeat: np.ndarray, where: Voxels) -> Json:
            signals = floored[where], arm.raw[where], repeat[where]
            return attempt(error_removed, *signals, arm.acquisition)

        found = {}
        for name, region in voxels.items():
            where = tuple(axis[self.covered[region]] for axis in region)
            retest = attempt(self._reproducibility, where)
            found[name] = {"error": error(self.repeat, where), "retest": retest}
        if "white_matter" in regions.masks:
            white = regions["white_matter"] & self.covered
            signals = arm.data[white], arm.raw[white], self.repeat[white]
            found["white_matter"]["worth"] = attempt(
                worth.against_repeat, *signals, arm.acquisition
            )
        if self.unregistered is not None:  # this shows how much rests on the registration
            found["brain"]["as_stored"] = error(self.unregistered, brain)
        return found

    @cached_property
    def _maps(self) -> dict[str, np.ndarray]:
        again = _required(self.again, _NO_RERUN)
        return tensor_maps(again, self.acquisition, self.arm.regions["brain"])

    def _reproducibility(self, where: Voxels) -> Json:
        second = self._maps
        first = self.arm.maps
        return {n: reproducibility(first[n][where], second[n][where]) for n in ("fa", "md")}


def _required(value: _Value | None, reason: str) -> _Value:
    if value is None:
        raise UnavailableError(reason)
    return value

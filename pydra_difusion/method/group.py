"""The one route from raw series to a result: prepare, fit and apply.

Arrays and files both take it, and one scan is a group of one. Modules that need torch are imported
late, so that a scan can be read and measured while torch loads.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from pydra_difusion.method.denoiser import DenoisedSlice
from pydra_difusion.method.model import Model
from pydra_difusion.method.noise.given import GivenNoise
from pydra_difusion.method.noise.model import Noise
from pydra_difusion.method.prepare.prepared import PreparedScan, prepare_scan
from pydra_difusion.scan.joining import Member, join_scans
from pydra_difusion.scan.limits import Shape
from pydra_difusion.scan.series import Scan, gives_complex, require_scan_memory
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.files import Json
from pydra_difusion.support.machine import importing
from pydra_difusion.support.messages import stage

if TYPE_CHECKING:
    from pydra_difusion.method.trust.calibration import Calibration
    from pydra_difusion.method.trust.error import ErrorBars


@attrs.frozen
class Series:
    """One DWI series, in a file or an array. Each call of `read` gives a fresh copy."""

    name: object
    shape: Shape
    is_complex: bool
    has_phase: bool
    read: Callable[[], Scan]
    #: Gives the SHA-256 of its files, by their keys in the sidecar. An array has none.
    digests: Callable[[], Json] = lambda: {"sha256": None}


@attrs.frozen
class Group:
    """One or more series on one grid, to be denoised as one scan."""

    series: Sequence[Series]
    settings: Settings
    runtime: Runtime
    #: Gives the user's own noise map or noise scan, which replaces the estimate.
    read_noise: Callable[[], GivenNoise] | None = None

    def denoise(self, fit: Callable[[PreparedScan], Model]) -> "Result":
        """Run every stage. `fit` trains a model on the prepared scan, or loads one."""
        with importing("torch", self.runtime.threads):
            scan, members = self.prepare()
        return self.apply(scan, members, fit(scan))

    def prepare(self) -> tuple[PreparedScan, list[Member]]:
        """Read the series as one scan, and estimate its noise and its motion."""
        noise = self.read_noise() if self.read_noise else None
        with stage("Reading", self.runtime):
            scan, members = self.read()
        prepared = prepare_scan(scan, self.runtime, self.settings.coils, noise)
        prepared.require_output_type(self.settings.output_type)
        return prepared, members

    def apply(
        self,
        scan: PreparedScan,
        members: Sequence[Member],
        model: Model,
        shards: Iterable[DenoisedSlice] | None = None,
    ) -> "Result":
        """Denoise `scan` in place. `shards` are its slices, if other jobs have sampled them."""
        from pydra_difusion.method.pipeline import apply_model
        from pydra_difusion.method.sidecar import describe

        scan.require_output_type(self.settings.output_type)
        digests = [series.digests() for series in self.series]
        outcome = apply_model(scan, model, self.settings, self.runtime, shards)
        records = [describe(outcome, scan, digests, members, i) for i in range(len(members))]
        sigma = scan.stack.to_image(scan.noise.sigma)
        denoised = scan.result(self.gives_complex(), signed=self.settings.output_type == "real")
        return Result(
            self,
            members,
            denoised,
            sigma,
            records,
            model,
            scan.noise,
            scan.motion,
            scan.stack.volumes,
            outcome.calibration,
        )

    def read(self) -> tuple[Scan, list[Member]]:
        """Join the raw series. Their gains are evened out, unless a given noise fixes the unit."""
        readers = [series.read for series in self.series]
        return join_scans(readers, self.shape[3], rescale=not self.read_noise)

    @property
    def shape(self) -> Shape:
        """The shape of the joined scan."""
        return *self.series[0].shape[:3], sum(series.shape[3] for series in self.series)

    def gives_complex(self) -> bool:
        """Whether the result is complex. Refuses an output type that needs an absent phase."""
        first = self.series[0]
        output_type = self.settings.output_type
        return gives_complex(first.name, output_type, first.is_complex, first.has_phase)

    def check(self, error: bool = False, residual: bool = False) -> None:
        """Refuse, before any work, an impossible output type or a lack of memory."""
        self.gives_complex()
        first = self.series[0]
        require_scan_memory(first.name, self.shape, first.has_phase, error, residual)


@attrs.frozen(eq=False)
class Result:
    """A denoised group. ``members[i].part_of`` takes series ``i`` out of a joined array."""

    group: Group
    members: Sequence[Member]
    #: (x, y, z, volume), of all series.
    denoised: np.ndarray
    #: (x, y, z): the noise level of the joined scan.
    sigma: np.ndarray
    #: For each series, what its sidecar says of the run, warnings included.
    records: list[Json]
    model: Model
    noise: Noise
    motion: np.ndarray | None
    #: The volumes that are measurements: not empty, and not computed from others.
    measurements: np.ndarray
    calibration: "Calibration | None"

    def residual(self) -> np.ndarray:
        """Return the raw series less the result, in the result's output type."""
        raw: np.ndarray | None
        if self.group.settings.output_type == "real":
            raw = self._raw().result(as_complex=False, signed=True)
        else:
            scan, _ = self.group.read()
            raw = scan.complex_data if self.group.gives_complex() else scan.data
        assert raw is not None
        with np.errstate(invalid="ignore"):
            return np.subtract(raw, self.denoised, out=raw)

    def error_bars(self) -> "ErrorBars":
        """Measure the error of the result, from which its RMS and its draws follow."""
        from pydra_difusion.method.trust.error import ErrorBars

        group = self.group
        return ErrorBars(
            self._raw(), self.denoised, self.model, group.settings, group.runtime, self.calibration
        )

    def _raw(self) -> PreparedScan:
        """Read the scan again, since denoising overwrote it."""
        scan, _ = self.group.read()
        return PreparedScan.of(scan, self.noise, self.motion)

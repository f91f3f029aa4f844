"""The error of a denoised scan: its size at each value, and how a repeat of the scan would differ.

The result is not the model's estimate, since detail was given back and harm was undone. So its
error has two parts: its offset from the estimate, which is known, and the estimate's own error.

A draw is the result plus the noise that a second scan would have left in it. That is the answer of
the whole frozen run to a little more noise, scaled up. It has every correlation of the result's own
noise, so the spread of draws is the repeatability of any figure, and holds no bias.
"""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Self

import attrs
import numpy as np

from pydra_difusion.method.denoiser import load_denoiser
from pydra_difusion.method.model import Model
from pydra_difusion.method.noise.model import add_floor, remove_floor
from pydra_difusion.method.prepare.aligned import AlignedScan
from pydra_difusion.method.prepare.components import Components
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.registry import require_error_bars
from pydra_difusion.method.trust.calibration import Calibration, calibrate, subtract_noise
from pydra_difusion.method.trust.posterior import measure_posterior, relative_std
from pydra_difusion.method.trust.probe import NOISE_STEP, Sampler, noise_field, probe_slices
from pydra_difusion.settings import ResolvedSettings, Runtime, Settings
from pydra_difusion.support.machine import numpy_workers
from pydra_difusion.support.messages import stage

_NODES = 4  # of the Gauss-Hermite rule that carries an error through the removal of the floor


class ErrorBars:
    """The error of the (x, y, z, volume) series `denoised`, made from `raw` with `model`.

    Where the noise could not be measured, every value that it gives is NaN. The `calibration` of
    that run is made again if it is not given.
    """

    def __init__(
        self,
        raw: PreparedScan,
        denoised: np.ndarray,
        model: Model,
        settings: Settings,
        runtime: Runtime,
        calibration: Calibration | None = None,
    ) -> None:
        require_error_bars(model.settings.method)
        self._raw = raw
        self._model = model
        self._settings = model.settings.sampled_as(settings).resolved()
        self._runtime = runtime
        self._calibration = calibration
        self._as_complex = np.iscomplexobj(denoised)
        if not raw.noise.failure:
            self._result = _with_values(raw, _real_values(raw, denoised))
            self._floorless = _floorless(raw, self._result, self._settings.rician)

    def rms(self) -> np.ndarray:
        """The (x, y, z, volume) expected RMS error, which is 0 where nothing was measured."""
        raw = self._raw
        stack = self._raw.stack
        if raw.noise.failure:
            return np.full_like(stack.scan.data, np.nan)
        # The chain's first step is the estimate of least error, whatever the result was made with.
        first_step = attrs.evolve(self._settings, csnr=1, adaptive_stop=True, eta=0)
        basis = Components.from_arrays(self._model.extras).basis
        with stage("Measuring the error", self._runtime), self._sampler(raw, first_step) as sampler:
            posterior = measure_posterior(sampler, basis, first_step.seed)
            residual, std = (self._moved_back(sampler, series) for series in posterior)
        error = np.zeros_like(stack.data)

        def of_slice(index: int) -> None:
            unit = raw.noise_std(index)
            y = raw.read(index)
            result = self._with_floor(index)
            offset = residual[:, index] - y + result / unit
            denoised = unit * np.sqrt(std[:, index].astype(np.float32) ** 2 + offset**2)
            denoised[self._floorless] = self._without_floor(index, result, denoised)
            stored = stack.data[stack.volumes, index]
            measured = stack.valid[index] & np.isfinite(stored)
            untouched = unit * relative_std(raw, index, y) * measured
            written = stack.writable(index, stored)
            error[stack.volumes, index] = np.where(written, denoised, untouched)

        self._each_slice(of_slice)
        return stack.to_image(error)

    def within(self, mask: np.ndarray) -> Self:
        """A copy whose draws need be right only in an (x, y, z) `mask`, and so take less time."""
        bars = copy.copy(self)
        bars._raw = _with_values(self._raw, self._raw.stack.scan.data)
        stack = bars._raw.stack
        inside = stack.from_image(mask)
        stack.mask = inside if stack.mask is None else inside & stack.mask
        return bars

    def draw(self, number: int) -> np.ndarray:
        """The result as a repeat of the scan might give it. Each `number` always gives the same."""
        raw = self._raw
        if raw.noise.failure:
            return np.full(raw.stack.scan.data.shape, np.nan, "c8" if self._as_complex else "f4")
        plain, calibration = self._frozen_run
        noise = noise_field(raw, [self._settings.seed, 3, number], remembered=3)
        lowest = -np.inf if raw.stack.signed else np.finfo("f4").tiny  # 0 would mean "not measured"
        drawn = _copy_of(raw, self._as_complex)
        drawn.stack.mask = None  # noise is everywhere
        noisier = _with_values(raw, drawn.stack.scan.data)

        def add_noise(index: int) -> None:
            std = raw.noise_std(index) * relative_std(raw, index, plain.read(index))
            values = raw.stack.read(index) + NOISE_STEP * std * noise(index)
            drawn.stack.write(index, values.clip(lowest))

        def scale_up(index: int) -> None:
            centre = plain.stack.read(index)
            noise_left = (noisier.stack.read(index) - centre) / NOISE_STEP
            if raw.stack.mask is not None and not self._as_complex:
                centre = np.where(raw.stack.mask[index], centre, self._result.stack.read(index))
            drawn.stack.write(index, centre + noise_left)
            noisier.remove_floor(self._floorless, index)

        with stage(f"Making draw {number}", self._runtime):
            self._each_slice(add_noise)
            with self._sampler(noisier, self._settings) as sampler:
                subtract_noise(noisier, sampler, calibration)
            self._each_slice(scale_up)
        return drawn.result(self._as_complex, signed=self._settings.output_type == "real")

    @cached_property
    def _frozen_run(self) -> tuple[PreparedScan, Calibration]:
        """The scan denoised once more, with its floor kept, and the calibration of that run."""
        plain = _copy_of(self._raw)
        with (
            stage("Preparing the draws", self._runtime),
            self._sampler(plain, self._settings) as sampler,
        ):
            calibration = self._calibration or calibrate(
                sampler, probe_slices(sampler), self._settings
            )
            subtract_noise(plain, sampler, calibration)
        return plain, calibration

    def _each_slice(self, work: Callable[[int], None]) -> None:
        with numpy_workers(self._runtime.threads) as workers:
            workers.run(work, range(self._raw.stack.shape[0]))

    def _sampler(
        self, scan: PreparedScan, settings: ResolvedSettings
    ) -> AbstractContextManager[Sampler]:
        return load_denoiser(settings.entry).sampler(scan, self._model, settings, self._runtime)

    def _moved_back(self, sampler: Sampler, series: np.ndarray) -> np.ndarray:
        """`series`, with each volume moved in place to where the head was."""
        if isinstance(sampler.scan, AlignedScan):
            for position, volume in enumerate(series):
                sampler.scan.move_back(volume, position)
        return series

    def _with_floor(self, index: int) -> np.ndarray:
        """One slice of the result as the model made it, in the scanner's units."""
        values = self._result.stack.read(index)
        noise = self._result.noise
        sigma = noise.sigma[index] * self._result.levels[self._floorless]
        mean = add_floor(values[self._floorless] / sigma, noise.coils) * sigma
        values[self._floorless] = mean - noise.truncation
        return values

    def _without_floor(self, index: int, result: np.ndarray, error: np.ndarray) -> np.ndarray:
        """What the RMS `error` of one slice of the `result` becomes where its floor is removed."""
        noise = self._raw.noise
        sigma = noise.sigma[index] * self._raw.levels[self._floorless]
        mean = (result[self._floorless] + noise.truncation) / sigma
        spread = error[self._floorless] / sigma
        signal = remove_floor(mean, noise.coils)
        square = np.zeros_like(signal)
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            moved = remove_floor(mean + float(node) * spread, noise.coils)
            square += float(weight) * (moved - signal) ** 2
        return sigma * np.sqrt(square)


def _copy_of(scan: PreparedScan, own_complex: bool = False) -> PreparedScan:
    return _with_values(scan, scan.stack.scan.data.copy("K"), own_complex)


def _with_values(scan: PreparedScan, data: np.ndarray, own_complex: bool = False) -> PreparedScan:
    """`scan` with other real values. It needs its `own_complex` ones to give a complex result."""
    values = attrs.evolve(scan.stack.scan, data=data)
    stack, phase = copy.copy(scan.stack), copy.copy(scan.phase)
    if own_complex and values.complex_data is not None:
        values = attrs.evolve(values, complex_data=values.complex_data.copy("K"))
    stack.scan = values
    stack.data = stack.from_image(data)
    if phase and values.complex_data is not None:
        phase.stack = stack
        phase.complex_data = stack.from_image(values.complex_data)
    return PreparedScan(stack, scan.noise, phase, scan.motion)


def _real_values(raw: PreparedScan, denoised: np.ndarray) -> np.ndarray:
    """A complex result without the phase that it was given back."""
    if not np.iscomplexobj(denoised):
        return denoised
    if not raw.phase:
        return abs(denoised)
    phase = _with_values(raw, np.ones_like(raw.stack.scan.data), True).result(as_complex=True)
    with np.errstate(invalid="ignore"):
        return (denoised * np.exp(-1j * np.angle(phase))).real.astype(np.float32)


def _floorless(raw: PreparedScan, result: PreparedScan, rician: bool) -> np.ndarray:
    """The positions of the volumes whose floor was removed: not those that came back raw."""
    pairs = ((raw.stack.data[volume], result.stack.data[volume]) for volume in raw.stack.volumes)
    acted = raw.removes_floor(rician)
    return np.flatnonzero([acted and not np.array_equal(*pair, equal_nan=True) for pair in pairs])

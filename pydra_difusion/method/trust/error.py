"""The error of a denoised scan: its size at each value, and plausible versions of the scan.

The result is not the model's estimate, since detail was given back and harm was undone. So its
error has two parts: its offset from the estimate, which is known, and the estimate's own error.
Draws are centred on the result and hold both, so their spread is the error of what the user has.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import attrs
import numpy as np
from scipy import ndimage

from pydra_difusion.method.denoiser import load_denoiser
from pydra_difusion.method.model import Model
from pydra_difusion.method.noise.model import add_floor, remove_floor
from pydra_difusion.method.prepare.aligned import AlignedScan
from pydra_difusion.method.prepare.components import Components
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.registry import require_error_bars
from pydra_difusion.method.trust.posterior import draw_error, measure_posterior, relative_std
from pydra_difusion.method.trust.probe import Sampler
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.messages import stage

_WEIGHT_WIDTH = 3.0  # voxels: far beyond the reach of the noise's correlation
_NODES = 4  # of the Gauss-Hermite rule that carries an error through the removal of the floor


class ErrorBars:
    """The error of the (x, y, z, volume) series `denoised`, made from `raw` with `model`.

    Where the noise could not be measured, every value that it gives is NaN.
    """

    def __init__(
        self,
        raw: PreparedScan,
        denoised: np.ndarray,
        model: Model,
        settings: Settings,
        runtime: Runtime,
    ) -> None:
        require_error_bars(model.settings.method)
        self._model, self._runtime, self._as_complex = model, runtime, np.iscomplexobj(denoised)
        # The chain's first step is the estimate of least error, whatever the result was made with.
        chosen = model.settings.sampled_as(settings)
        self._settings = attrs.evolve(chosen, csnr=1, adaptive_stop=True, eta=0).resolved()
        self._raw = raw
        if raw.noise.failure:
            return
        self._result = _with_values(raw, _real_values(raw, denoised))
        self._floorless = _floorless(raw, self._result, self._settings.rician)
        basis = Components.from_arrays(model.extras).basis
        with self._sampler("Measuring the error") as sampler:
            self._posterior = measure_posterior(sampler, basis, chosen.seed)
            self._std = self._moved_back(sampler, self._posterior.std)
            #: The result less the estimate, in units of the noise.
            self._offset = self._moved_back(sampler, self._posterior.residual.copy())
        for slice_index in range(raw.stack.shape[0]):
            removed = self._raw.read(slice_index) - self._with_floor(slice_index) / self._raw.unit(
                slice_index
            )
            self._offset[:, slice_index] -= removed

    def rms(self) -> np.ndarray:
        """The (x, y, z, volume) expected RMS error, which is 0 where nothing was measured."""
        raw, stack = self._raw, self._raw.stack
        error = np.full_like(stack.data, np.nan if raw.noise.failure else 0)
        for slice_index in range(0 if raw.noise.failure else stack.shape[0]):
            unit, stored = raw.unit(slice_index), stack.data[stack.volumes, slice_index]
            denoised = unit * np.hypot(
                self._std[:, slice_index], self._offset[:, slice_index], dtype="f4"
            )
            denoised[self._floorless] = self._without_floor(slice_index, denoised[self._floorless])
            measured = stack.valid[slice_index] & np.isfinite(stored)
            untouched = unit * relative_std(raw, slice_index, raw.read(slice_index)) * measured
            written = stack.writable(slice_index, stored)
            error[stack.volumes, slice_index] = np.where(written, denoised, untouched)
        return stack.to_image(error)

    def draw(self, number: int) -> np.ndarray:
        """One plausible version of the result. Each `number` gives its own, and always the same."""
        raw, seed = self._raw, self._settings.seed
        if raw.noise.failure:
            return np.full(raw.stack.scan.data.shape, np.nan, "c8" if self._as_complex else "f4")
        with self._sampler(f"Making draw {number}") as sampler:
            error = self._moved_back(sampler, draw_error(sampler, self._posterior, seed, number))
        weight = _smooth_normal(raw.stack.shape, np.random.default_rng([seed, 4, number]))
        drawn = _with_values(raw, self._result.stack.scan.data.copy("K"), self._as_complex)
        for slice_index in range(raw.stack.shape[0]):
            change = error[:, slice_index] + weight[slice_index] * self._offset[:, slice_index]
            drawn.stack.write(
                slice_index, self._with_floor(slice_index) + change * raw.unit(slice_index)
            )
        drawn.remove_floor(self._floorless)
        return drawn.result(self._as_complex)

    @contextmanager
    def _sampler(self, name: str) -> Iterator[Sampler]:
        denoiser = load_denoiser(self._settings.entry)
        with (
            stage(name, self._runtime),
            denoiser.sampler(self._raw, self._model, self._settings, self._runtime) as sampler,
        ):
            yield sampler

    def _moved_back(self, sampler: Sampler, series: np.ndarray) -> np.ndarray:
        """`series`, with each volume moved in place to where the head was."""
        if isinstance(sampler.scan, AlignedScan):
            for position, volume in enumerate(series):
                sampler.scan.move_back(volume, position)
        return series

    def _with_floor(self, slice_index: int) -> np.ndarray:
        """One slice of the result as the model made it, in the scanner's units."""
        values, noise = self._result.stack.read(slice_index), self._result.noise
        sigma = noise.sigma[slice_index] * self._result.levels[self._floorless]
        mean = add_floor(values[self._floorless] / sigma, noise.coils) * sigma
        values[self._floorless] = mean - noise.truncation
        return values

    def _without_floor(self, slice_index: int, error: np.ndarray) -> np.ndarray:
        """What the RMS `error` of one slice's magnitudes becomes once their floor is removed."""
        result, noise = self._result, self._result.noise
        sigma = noise.sigma[slice_index] * result.levels[self._floorless]
        signal = result.stack.read(slice_index)[self._floorless]
        mean = add_floor(signal / sigma, noise.coils) * sigma
        square = np.zeros_like(signal)
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            moved = remove_floor((mean + node * error).clip(0) / sigma, noise.coils) * sigma
            square += weight * (moved - signal) ** 2
        return np.sqrt(square)


def _with_values(scan: PreparedScan, data: np.ndarray, own_complex: bool = False) -> PreparedScan:
    """`scan` with other real values. It needs its `own_complex` ones to give a complex result."""
    values = attrs.evolve(scan.stack.scan, data=data)
    stack, phase = copy.copy(scan.stack), copy.copy(scan.phase)
    if own_complex and values.complex_data is not None:
        values = attrs.evolve(values, complex_data=values.complex_data.copy("K"))
    stack.scan, stack.data = values, stack.from_image(data)
    if phase and values.complex_data is not None:
        phase.stack, phase.complex_data = stack, stack.from_image(values.complex_data)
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


def _smooth_normal(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Standard normal values that neighbours share, so what they weigh keeps its correlations."""
    impulse = np.zeros(shape, np.float32)
    impulse.flat[0] = 1
    kernel, field = (
        ndimage.gaussian_filter(image, _WEIGHT_WIDTH, mode="wrap")
        for image in (impulse, rng.standard_normal(shape, np.float32))
    )
    return field / np.linalg.norm(kernel)

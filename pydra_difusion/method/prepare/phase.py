"""Taking the phase out of a complex scan, which leaves real values with no noise floor.

Each voxel is turned by the phase of its neighbourhood, less its own noise: a phase that had seen
that noise would bring the floor back. Where the phase is too rough to follow, or the signal stands
far above the noise, the magnitude serves instead, so no signal is lost to a wrong phase.
"""

from typing import Self

import numpy as np
from scipy import fft, ndimage

from pydra_difusion.method.noise.background import background_mask
from pydra_difusion.method.noise.model import REACH, Noise
from pydra_difusion.method.prepare.stack import Stack

# Tuned on simulated phantoms whose shots each have a phase of their own.
_WIDTHS = (1.0, 1.4, 2.0, 2.8, 4.0, 5.6)  # of the neighbourhood, in voxels
_SLICES, _VOLUMES = 3, 12  # on which each group's width is chosen
_MIN_PAIRS = 400  # of background values, for their correlation to be good to 0.04
_BRIGHT = (3.0, 5.0)  # magnitudes, in σ, between which the magnitude takes over
_ASTRAY = (2.0, 3.0)  # the same for the local energy of the imaginary part, which noise puts at 1
_MEDIAN_SQUARE = 0.455  # of a standard normal
_PLAIN = (0.65, 2.0)  # that energy in the background, where the phase is the noise's own


class Phase:
    """A complex scan's smooth phase."""

    def __init__(self, stack: Stack, of_magnitude: Noise) -> None:
        assert stack.scan.complex_data is not None
        self.stack = stack
        self.noise = of_magnitude
        self.complex_data = stack.from_image(stack.scan.complex_data)
        self._background = background_mask(stack)
        self._emptiest_slices = np.argsort(self._background.sum((1, 2)))[-_SLICES:]
        self.autocorrelation = self._autocorrelation()
        self.widths = [self._best_width(group) for group in stack.groups]

    def mismatch(self) -> str | None:
        """Why the phase does not describe the magnitude's noise, if it does not.

        Where there is least signal, the imaginary part must hold noise of variance σ², and no more.
        """
        if not self._background.any():
            return None
        turned = np.hstack([self._turned(n)[:, self._background[n]] for n in self._emptiest_slices])
        variance = min(np.median(abs(turned) ** 2) / np.log(4), 1)  # no more than the floor allows
        energy = np.median(turned.imag**2) / _MEDIAN_SQUARE
        if energy < _PLAIN[0] * variance:
            return "it has too little noise, as if it had been filtered or were in another unit"
        if energy > _PLAIN[1] * variance:
            return (
                "it varies too fast between voxels, or the magnitude is a sum of squares over coils"
            )
        return None

    def take_out(self) -> Self:
        """Turn the stack's values into real ones."""
        stack = self.stack
        for index in range(stack.shape[0]):
            real = _real_part(self._turned(index)) * self._sigma(index)
            old = stack.data[stack.volumes, index]
            stack.data[stack.volumes, index] = np.where(np.isfinite(old) & (old != 0), real, old)
        stack.take_as_signed()
        return self

    def put_back(self, as_complex: bool, signed: bool) -> np.ndarray:
        """The stack as real values or with the smooth phase, in the scan's order of axes.

        Whatever the stack does not write, such as what lies outside the mask, is as it came.
        """
        stack = self.stack
        volumes = self.stack.volumes
        for index in range(stack.shape[0]):
            raw, real = self.complex_data[volumes, index], stack.data[volumes, index]
            written = stack.writable(index, abs(raw))
            if as_complex:
                with np.errstate(invalid="ignore"):
                    turned = real * self._smooth(self._read(index))
                self.complex_data[volumes, index] = np.where(written, turned, raw)
            else:
                real = real if signed else real.clip(0)
                stack.data[volumes, index] = np.where(written, real, abs(raw))
        return stack.to_image(self.complex_data if as_complex else stack.data)

    def _sigma(self, index: int) -> np.ndarray:
        return self.noise.sigma[index] * self.noise.levels[self.stack.volumes, None, None]

    def _read(self, index: int) -> np.ndarray:
        """One slice's finite (volume, row, column) values, in units of σ."""
        values = self.complex_data[self.stack.volumes, index]
        return np.where(np.isfinite(values), values, 0) / self._sigma(index)

    def _turned(self, index: int) -> np.ndarray:
        """One slice as it is `_read`, with the smooth phase taken out."""
        z = self._read(index)
        return z * self._smooth(z).conj()

    def _smooth(self, z: np.ndarray) -> np.ndarray:
        smooth = np.empty_like(z)
        for group, width in zip(self.stack.groups, self.widths, strict=True):
            smooth[group] = smooth_phase(z[group], width, self.autocorrelation)
        return smooth

    def _autocorrelation(self) -> np.ndarray:
        """The noise's, as the magnitude shows it or as the complex background does.

        Signal can only add to either, so the lower is taken. One that is too high turns each voxel
        against its own noise, which biases weak signal downwards.
        """
        products, counts = np.zeros((2, *self.noise.autocorrelation.shape))
        for index in self._emptiest_slices:
            z = self._read(index)[:_VOLUMES] * self._background[index]
            products += _lagged_sums(z)
            counts += _lagged_sums(z != 0)
        near = np.s_[REACH - 1 : REACH + 2, REACH - 1 : REACH + 2]
        known = counts >= _MIN_PAIRS
        if not known[near].all():
            return self.noise.autocorrelation
        measured = np.divide(products, counts, out=np.zeros_like(counts), where=known)
        measured /= measured[REACH, REACH]
        return min(self.noise.autocorrelation, measured, key=lambda each: each[near].sum())

    def _best_width(self, group: np.ndarray) -> float:
        """The one that leaves most in the real part. A voxel's own noise has no say in that."""
        group = group[:: -(-len(group) // _VOLUMES)]
        kept = np.zeros(len(_WIDTHS))
        for index in self.stack.richest_slices(_SLICES):
            z = self._read(index)[group]
            for index_of_width, width in enumerate(_WIDTHS):
                turned = z * smooth_phase(z, width, self.autocorrelation).conj()
                kept[index_of_width] += turned.real[:, self.stack.tissue[index]].sum(dtype=float)
        return _WIDTHS[int(kept.argmax())]


def smooth_phase(z: np.ndarray, width: float, autocorrelation: np.ndarray) -> np.ndarray:
    """e^(iφ) of each voxel's neighbourhood in (volume, row, column) `z`, free of its own noise."""
    ramp = _ramp(z)  # a steep one would cancel in the blur
    flat = z * ramp.conj()
    impulse = np.pad([[[1.0]]], ((0, 0), (REACH, REACH), (REACH, REACH)))
    # The neighbours carry some of a voxel's own noise too, and exactly that much is taken off.
    own = float((_blur(impulse, width) * autocorrelation).sum())
    around = (_blur(flat, width) - own * flat) * ramp
    return np.divide(around, abs(around), out=np.ones_like(around), where=around != 0)


def _lagged_sums(z: np.ndarray) -> np.ndarray:
    """The sums over (volume, row, column) `z` of its products with itself, up to `REACH` away."""
    spectrum = fft.fft2(z, [size + 2 * REACH for size in z.shape[1:]])
    lags = np.arange(-REACH, REACH + 1)
    return fft.ifft2((abs(spectrum) ** 2).sum(0)).real[np.ix_(lags, lags)]


def _ramp(z: np.ndarray) -> np.ndarray:
    """e^(iφ) of each volume's mean slope of phase."""
    down = np.angle((z[:, 1:] * z[:, :-1].conj()).sum((1, 2)))[:, None, None]
    across = np.angle((z[:, :, 1:] * z[:, :, :-1].conj()).sum((1, 2)))[:, None, None]
    rows, columns = np.ogrid[: z.shape[1], : z.shape[2]]
    return np.exp(1j * down * rows).astype(z.dtype) * np.exp(1j * across * columns).astype(z.dtype)


def _real_part(turned: np.ndarray) -> np.ndarray:
    """The real part of values in units of σ, or where that would lose signal their magnitude."""
    magnitude = abs(turned)
    astray = _blur(turned.imag**2, 1.2)
    weight = np.maximum(np.interp(magnitude, _BRIGHT, (0, 1)), np.interp(astray, _ASTRAY, (0, 1)))
    return turned.real + weight * (np.sqrt((magnitude**2 - 1).clip(0)) - turned.real)


def _blur(images: np.ndarray, width: float) -> np.ndarray:
    return ndimage.gaussian_filter(images, (0, width, width), mode="constant", truncate=3)

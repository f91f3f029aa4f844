"""Giving back the part of a network's residual in which faint signal can lie.

A network of least error shrinks whatever is weak in one voxel. Two things tell such signal from the
noise around it, and each is given back:

- It is coherent in space, as crossing fibres and lesions of a few voxels are. So the residual is
  smoothed and added back (Tukey's twicing), which returns little noise.
- It lies in a few `Patterns` over the volumes. So a share of each voxel's own residual along those
  restores a one-voxel change, with only that part of its noise.

Arrays are (volume, ...) or (pattern, ...), in units of the noise.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import attrs
import numpy as np

from pydra_difusion.method.prepare.blurring import blur, blur_matrix
from pydra_difusion.method.trust.outliers import dot_over_volumes
from pydra_difusion.method.trust.patterns import Patterns

SMOOTHING = 1.0  # voxels: the standard deviation of the Gaussian, along all three axes
SMOOTHING_REACH = 2  # slices either side that it takes in

# Tuned on the real repeat, and on phantoms of 6 to 90 directions with crossing fibres.
_DETAILS = (0, 0.5, 0.7)
#: How many times the smoothed residual is given back, at each of those values of detail. At the
#: last, the voxel's own residual restores the tensor, so the smoothed one would only add noise.
_GAINS = {
    "decay": (1, 1.8, 1.2),
    "shells": (1, 1, 1),
    "tensor": (1, 2.2, 0),
    "crossing": (0, 2, 2.15),
}
_HALF_CONTRAST = 10.0  # the energy of a neighbourhood's contrast at which half of that comes back
_FIBRE_QUANTILE = 0.97  # of the energy of the tissue's tensor patterns: that of dense fibres
_HALF_FIBRES = 0.1  # of that energy: there, half as much of a voxel's own residual comes back
_SHRINKAGE = (2.4, 0, 0)  # the energy that the network takes from a tensor, which would lower FA
#: Times σ², over all volumes: with less contrast, a scan shows no fibres.
MIN_CONTRAST = 1.0


class Residual(NamedTuple):
    """A slice of the scan less the network's estimate, and its coefficients in the `Patterns`."""

    slice_index: int
    values: np.ndarray
    coefficients: np.ndarray
    #: The `coefficients` averaged over each voxel's neighbours, and in one more row the energy of
    #: the estimate's directional contrast, averaged alike.
    smoothed: np.ndarray
    tensor_estimate: np.ndarray  # the coefficients of the estimate, in the tensor's patterns

    def at(self, voxels: np.ndarray) -> "Residual":
        """The samples in a mask of its `voxels`."""
        arrays = self.values, self.coefficients, self.smoothed, self.tensor_estimate
        return Residual(0, *(samples_in(each, voxels) for each in arrays))


def samples_in(images: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The (volume, voxel) values of (volume, ...) `images` in a `mask`."""
    return images.reshape(len(images), mask.size).compress(mask.ravel(), 1)


def side_by_side(residuals: Iterable[Residual]) -> Residual:
    """Join several residuals of samples into one."""
    _, *parts = zip(*residuals, strict=True)
    return Residual(0, *map(np.hstack, parts))


@attrs.frozen
class Amounts:
    """How much of each voxel's own residual is given back, for each kind of change."""

    diffusivity: float = 0
    anisotropy: float = 0
    direction: float = 0
    crossing: float = 0
    everything: float = 0  # of all that is left after those


@attrs.frozen(eq=False)
class Removal:
    """From a network's residual to what is taken from the scan."""

    patterns: Patterns
    fibre_energy: float
    gains: np.ndarray  # of the smoothed residual, for each pattern
    shrinkage: float  # that is undone, where no share of the voxel's own residual does so
    strength: float
    amounts: Amounts = Amounts()

    @classmethod
    def of(cls, patterns: Patterns, out: np.ndarray, detail: float, strength: float) -> Self:
        """The removal that gives back the least, for a scan whose tissue has the estimate `out`."""
        energy = np.quantile(((patterns.tensor @ out) ** 2).sum(0), _FIBRE_QUANTILE)
        gains = [np.interp(detail, _DETAILS, _GAINS[name]) for name in patterns._fields]
        of_rows = np.repeat(gains, [len(rows) for rows in patterns]).astype(np.float32)
        shrinkage = float(np.interp(detail, _DETAILS, _SHRINKAGE))
        return cls(patterns, float(energy), of_rows, shrinkage, strength)

    def giving_back(self, **amounts: float) -> Self:
        """This removal with other `Amounts`."""
        return attrs.evolve(self, amounts=attrs.evolve(self.amounts, **amounts))

    def residual(self, index: int, y: np.ndarray, out: np.ndarray) -> Residual:
        """The residual of one slice `y`, smoothed in its plane only. `smooth_across` follows."""
        values = y - out
        contrast = _along(np.vstack([self.patterns.tensor, self.patterns.crossing]), out)
        energy = dot_over_volumes(contrast, contrast)[None]
        coefficients = _along(np.vstack(self.patterns), values)
        smoothed = blur(np.vstack([coefficients, energy]), SMOOTHING)
        tensor = contrast[: len(self.patterns.tensor)].copy()
        return Residual(index, values, coefficients, smoothed, tensor)

    def fibre_share(self, energy: np.ndarray) -> np.ndarray:
        """0 in isotropic tissue and 1 in dense fibres, by the `energy` of the tensor's patterns."""
        return energy / (energy + _HALF_FIBRES * max(self.fibre_energy, MIN_CONTRAST))

    def noise_in(self, residual: Residual, signal_fraction: np.ndarray | float = 1) -> np.ndarray:
        """The part of a `residual` to subtract from the scan: all but its faint signal.

        Near a floor that will be removed, only the `signal_fraction` of that signal is spared.
        """
        signal = _along(np.vstack(self.patterns).T, self._faint_signal(residual))
        signal *= signal_fraction
        noise = np.subtract(residual.values, signal, out=signal)
        noise *= self.strength * (1 - min(self.amounts.everything, 1))
        noise[~residual.values.reshape(len(noise), -1).any(1)] = 0  # volumes passed through
        return noise

    def _faint_signal(self, residual: Residual) -> np.ndarray:
        """The coefficients to give back: the neighbours', and a share of the rest of its own."""
        rows = np.cumsum([len(each) for each in self.patterns[:-1]])
        has_contrast = residual.smoothed[-1] / (residual.smoothed[-1] + _HALF_CONTRAST)
        shared = np.einsum("p,p...->p...", self.gains, residual.smoothed[:-1])
        shared[rows[1] :] *= has_contrast  # those of the tensor and of crossings
        decay, shells, tensor, crossing = np.split(residual.coefficients - shared, rows)
        estimate = residual.tensor_estimate
        shrunk = self.shrinkage * has_contrast * (1 - has_contrast) / _HALF_CONTRAST * estimate
        own = [
            min(self.amounts.diffusivity, 1) * decay,
            np.zeros_like(shells),
            self._of_tensor(tensor, estimate) + shrunk,
            np.minimum(self.amounts.crossing * has_contrast, 1) * crossing,
        ]
        return shared + np.vstack(own)

    def _of_tensor(self, residual: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        """A change of anisotropy lies along the voxel's own pattern, and a turn across it."""
        energy = dot_over_volumes(estimate, estimate) + 1e-12
        along = estimate * (dot_over_volumes(estimate, residual) / energy)
        share = self.fibre_share(energy)
        of_anisotropy = np.minimum(self.amounts.anisotropy * share, 1) * along
        return of_anisotropy + np.minimum(self.amounts.direction * share, 1) * (residual - along)


def smooth_across(residuals: Iterable[Residual], slices: int) -> Iterator[Residual]:
    """Smooth `residuals`, which come in rising order, across a scan of so many `slices`.

    Only a few are held at a time. A slice that is not among them counts as 0.
    """
    weights = blur_matrix(slices, SMOOTHING)
    in_plane: dict[int, np.ndarray] = {}
    waiting: list[Residual] = []

    def smoothed(residual: Residual) -> Residual:
        own = residual.slice_index
        for index in [index for index in in_plane if index < own - SMOOTHING_REACH]:
            del in_plane[index]
        near = [index for index in in_plane if index <= own + SMOOTHING_REACH]
        stacked = np.stack([in_plane[index] for index in near])
        return residual._replace(smoothed=_along(weights[own, near], stacked))

    for residual in residuals:
        in_plane[residual.slice_index] = residual.smoothed
        waiting.append(residual)
        while waiting[0].slice_index + SMOOTHING_REACH <= residual.slice_index:
            yield smoothed(waiting.pop(0))
    yield from map(smoothed, waiting)


def _along(patterns: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.tensordot(patterns, values, 1)

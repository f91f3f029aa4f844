"""Principal components over volumes, as the channels of a network."""

from functools import reduce
from typing import Self

import attrs
import numpy as np

from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.support.archive import Arrays, prefixed, section
from pydra_difusion.support.machine import Workers

_MIN_CHANNELS, _MAX_CHANNELS = 32, 64  # chosen for gain against time on the simulated phantoms
CONTEXT = 16
_MIN_VARIANCE = 1.1  # of a component that counts as signal, where noise has 1


@attrs.frozen(eq=False)
class Components:
    """An orthogonal basis, so noise of variance 1 in the volumes is the same in the channels."""

    mean: np.ndarray  # (volume,), in units of the noise
    basis: np.ndarray  # (volume, component), strongest first
    variance: np.ndarray  # (component,)

    @classmethod
    def of_moments(cls, moments: np.ndarray) -> Self:
        """The PCA of the voxels that have these `tissue_moments`."""
        mean = moments[0, 1:] / moments[0, 0]
        variance, basis = np.linalg.eigh(moments[1:, 1:] / moments[0, 0] - np.outer(mean, mean))
        variance = variance[::-1]
        basis = basis[:, ::-1]
        # An eigenvector's sign is arbitrary, so its largest element is made positive.
        basis = basis * np.sign(basis[abs(basis).argmax(0), np.arange(len(mean))])
        return cls(*(array.astype(np.float32) for array in (mean, basis, variance)))

    @property
    def channels(self) -> int:
        """How many the network takes: those with a tenth of signal or more, within bounds."""
        with_signal = int((self.variance > _MIN_VARIANCE).sum())
        return min(max(with_signal, _MIN_CHANNELS), _MAX_CHANNELS, len(self.mean))

    @property
    def context(self) -> int:
        """How many of each neighbouring slice it sees."""
        return min(self.channels, CONTEXT)

    def as_arrays(self) -> Arrays:
        """The form in which a model keeps them."""
        return prefixed("components", attrs.asdict(self))

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """The inverse of `as_arrays`."""
        return cls(**section(arrays, "components"))

    def to_channels(self, volumes: np.ndarray) -> np.ndarray:
        """Project a (volume, row, column) slice on the components that the network takes."""
        return self._along(self.basis[:, : self.channels], volumes)

    def to_volumes(self, channels: np.ndarray, raw: np.ndarray) -> np.ndarray:
        """Invert `to_channels`. Further components with signal are Wiener filtered from `raw`."""
        further = slice(self.channels, (self.variance > _MIN_VARIANCE).sum())
        if len(variance := self.variance[further, None, None]):
            filtered = self._along(self.basis[:, further], raw) * (1 - 1 / variance)
            channels = np.concatenate([channels, filtered])
        volumes = np.tensordot(self.basis[:, : len(channels)], channels, 1)
        volumes += self.mean[:, None, None]
        return volumes

    def _along(self, basis: np.ndarray, volumes: np.ndarray) -> np.ndarray:
        projected = np.tensordot(basis.T, volumes, 1)
        projected -= (self.mean @ basis)[:, None, None]
        return projected


def tissue_moments(scan: PreparedScan, workers: Workers) -> np.ndarray:
    """The sums over a scan's tissue of the products of 1 and of its volumes, with each other."""

    def of_slice(index: int) -> np.ndarray:
        return moments_of(scan.read(index)[:, scan.stack.tissue[index]])

    return reduce(np.add, workers.map(of_slice, range(scan.stack.shape[0])))


def moments_of(samples: np.ndarray) -> np.ndarray:
    """The same sums over (volume, voxel) `samples`."""
    rows = np.vstack([np.ones(samples.shape[1]), samples])
    return rows @ rows.T

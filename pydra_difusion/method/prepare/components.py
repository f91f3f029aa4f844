"""Principal components over volumes, as the channels of a network."""

from collections.abc import Iterable
from functools import partial
from typing import Self

import attrs
import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.support.archive import Arrays, prefixed, section
from pydra_difusion.support.machine import Workers

_MIN_CHANNELS, _MAX_CHANNELS = 32, 64  # chosen for gain against time on the simulated phantoms
CONTEXT = 16
_MAX_IN_HALF = 100**2  # the variance up to which float16 rounds far below the noise


@attrs.frozen(eq=False)
class Components:
    """An orthogonal basis, so noise of variance 1 in the volumes is the same in the channels."""

    mean: np.ndarray  # (volume,), in units of the noise
    basis: np.ndarray  # (volume, component), strongest first
    variance: np.ndarray  # (component,)

    @classmethod
    def of_moments(cls, count: int, sums: np.ndarray, products: np.ndarray) -> Self:
        """The PCA of `count` voxels, from the `sums` of their volumes and of their `products`."""
        mean = sums / count
        variance, basis = np.linalg.eigh(products / count - np.outer(mean, mean))
        variance = variance[::-1]
        basis = basis[:, ::-1]
        # An eigenvector's sign is arbitrary, so its largest element is made positive.
        basis = basis * np.sign(basis[abs(basis).argmax(0), np.arange(len(mean))])
        return cls(*(array.astype(np.float32) for array in (mean, basis, variance)))

    @property
    def channels(self) -> int:
        """How many the network takes: those with a tenth of signal or more, within bounds."""
        return int(
            min(len(self.mean), np.clip((self.variance > 1.1).sum(), _MIN_CHANNELS, _MAX_CHANNELS))
        )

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

    def of_scan(self, scan: PreparedScan, workers: Workers) -> Tensor:
        """A whole scan as (slice, row, column, channel), in half precision if that will do."""
        basis = torch.tensor(self.basis[:, : self.channels])
        dtype = torch.float16 if self.variance[0] < _MAX_IN_HALF else torch.float32
        channels = torch.empty(*scan.stack.shape, self.channels, dtype=dtype)
        most = torch.finfo(dtype).max

        def projected(index: int) -> Tensor:
            centred = scan.read(index)
            centred -= self.mean[:, None, None]
            return (torch.from_numpy(centred).permute(1, 2, 0) @ basis).clamp_(-most, most)

        for index, values in enumerate(workers.map(projected, range(len(channels)))):
            channels[index] = values
        return channels


def find_components(scans: Iterable[PreparedScan], workers: Workers = Workers()) -> Components:
    """The PCA of the tissue of one or more scans of one protocol."""
    count = 0
    sums = np.zeros(1)
    products = np.zeros(1)
    for scan in scans:
        count += int(scan.stack.tissue.sum())
        slices = np.flatnonzero(scan.stack.tissue.any(axis=(1, 2))).tolist()
        for its_sums, its_products in workers.map(partial(_moments, scan), slices):
            sums, products = sums + its_sums, products + its_products
    return Components.of_moments(count, sums, products)


def _moments(scan: PreparedScan, index: int) -> tuple[np.ndarray, np.ndarray]:
    values = scan.read(index)[:, scan.stack.tissue[index]].astype(float)
    return values.sum(1), values @ values.T


def as_tensor(array: np.ndarray, device: torch.device) -> Tensor:
    """A float32 copy of `array` on `device`."""
    return torch.from_numpy(np.array(array, np.float32, order="C")).to(device)


def transform(matrix: Tensor, images: Tensor, offset: Tensor | None = None) -> Tensor:
    """`matrix` applied to the channels of (slice, channel, row, column) images, plus `offset`.

    The result has its channels last in memory, as the networks take them.
    """
    mixed = images.flatten(2).mT @ matrix.T.expand(len(images), -1, -1)
    return (mixed if offset is None else mixed.add_(offset.T)).mT.unflatten(2, images.shape[2:])


class Projection:
    """Between volumes and channels, on a device, for (slice, channel, row, column) images."""

    def __init__(self, components: Components, device: torch.device) -> None:
        channels = components.channels
        self.mean = as_tensor(components.mean[:, None], device)
        self.basis = as_tensor(components.basis[:, :channels], device)
        # Components beyond the network's channels are Wiener filtered, unless they are all noise.
        wiener = 1 - 1 / components.variance[channels:].clip(1)
        rest = components.basis[:, channels:][:, wiener > 0]
        self.rest, self.filtered = (as_tensor(rest * w, device) for w in (1, wiener[wiener > 0]))

    def to_channels(self, y: Tensor, count: int | None = None) -> Tensor:
        """The leading `count` components of the volumes `y`, or all that the network takes."""
        return self._along(self.basis[:, :count], y)

    def to_volumes(self, channels: Tensor, y: Tensor) -> Tensor:
        """The volumes of denoised `channels`, with what the other components of `y` add."""
        volumes = self.basis.expand(len(y), -1, -1) @ channels.flatten(2)
        if self.rest.numel():
            rest = self._along(self.rest, y).flatten(2)
            volumes.baddbmm_(self.filtered.expand(len(y), -1, -1), rest)
        return volumes.add_(self.mean).reshape(y.shape)

    def _along(self, basis: Tensor, y: Tensor) -> Tensor:
        return transform(basis.T, y, -basis.T @ self.mean)

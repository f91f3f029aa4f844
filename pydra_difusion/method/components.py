"""The principal components over volumes that serve as `twin`'s channels."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import attrs
import numpy as np

if TYPE_CHECKING:  # so that reading a model does not wait for SciPy
    from pydra_difusion.method.noise import Noise
    from pydra_difusion.method.stack import Stack

_FEWEST, _MOST = 32, 64
_CONTEXT = 16


@attrs.frozen(eq=False)
class Components:
    """An orthogonal basis, so noise of variance 1 in the volumes is the same in the channels."""

    mean: np.ndarray  # (volume,), in units of the noise
    basis: np.ndarray  # (volume, component), strongest first
    variance: np.ndarray  # (component,)

    @property
    def channels(self) -> int:
        """How many the network takes: those with a tenth of signal or more, within bounds."""
        return int(min(len(self.mean), np.clip((self.variance > 1.1).sum(), _FEWEST, _MOST)))

    @property
    def context(self) -> int:
        """How many of each neighbouring slice it sees."""
        return min(self.channels, _CONTEXT)


def find_components(scans: Iterable[tuple[Stack, Noise]]) -> Components:
    """The components of the tissue of one or more scans of one protocol."""
    count, sums, products = 0, np.zeros(1), np.zeros(1)
    for stack, noise in scans:
        for index in np.flatnonzero(stack.tissue.any(axis=(1, 2))).tolist():
            tissue = stack.tissue[index]
            values = stack.read(index)[:, tissue] / noise.spread[index][tissue].astype(float)
            count, sums = count + values.shape[1], sums + values.sum(1)
            products = products + values @ values.T
    mean = sums / count
    variance, basis = np.linalg.eigh(products / count - np.outer(mean, mean))
    variance, basis = variance[::-1], basis[:, ::-1]
    basis = basis * np.sign(basis[abs(basis).argmax(0), np.arange(len(mean))])
    return Components(*(array.astype(np.float32) for array in (mean, basis, variance)))

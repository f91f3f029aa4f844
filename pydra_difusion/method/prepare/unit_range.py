"""The scaling of the published methods, to [−1, 1]."""

import numpy as np

from pydra_difusion.method.prepare.stack import Stack


class UnitRange:
    """Maps each volume from 0 (or its minimum, if negative) and its maximum to [−1, 1].

    Repeats of one image share one range. Their maxima differ only by noise, and scaling each by
    its own would make x and x' differ in brightness.
    """

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.low, self.span = np.zeros(len(stack.data)), np.ones(len(stack.data))
        for index in stack.volumes:
            values = stack.data[index][np.isfinite(stack.data[index])]
            self.low[index] = values.min(initial=0)
            self.span[index] = values.max(initial=0) - self.low[index]
        if not len(stack.weighted_volumes):
            top = (self.low + self.span)[stack.volumes].max()
            self.low[:] = self.low.min()
            self.span[:] = top - self.low

    def read(self, index: int, volumes: np.ndarray) -> np.ndarray:
        """One slice of `volumes`, as (volume, row, column)."""
        low, span = self.low[volumes, None, None], self.span[volumes, None, None]
        return (2 * (self.stack.read(index, volumes) - low) / span - 1).astype(np.float32)

    def undo(self, values: np.ndarray, volumes: np.ndarray) -> np.ndarray:
        """The inverse of `read`."""
        low, span = self.low[volumes, None, None], self.span[volumes, None, None]
        return ((values + 1) / 2 * span + low).astype(np.float32)

"""Each volume's partner x', and what else the network sees. None of it has seen the volume."""

from typing import NamedTuple

import numpy as np

from pydra_difusion.method.denoisers.matched.harmonics import (
    MIN_DIRECTIONS,
    Shell,
    fit_harmonics,
    highest_order,
)
from pydra_difusion.method.prepare.stack import Stack

CONTEXT = 3  # channels
_FITTED_SLICES = 10


class Matches(NamedTuple):
    """Some volumes of one slice, as (volume, channel, row, column) in units of their scale."""

    x: np.ndarray
    x_prime: np.ndarray
    context: np.ndarray  # the orders 0 and 2 of x', and the size of all the voxel's anisotropy


def usable_shells(stack: Stack) -> list[Shell]:
    """The shells whose volumes can predict one another. b0s are repeats, of order 0."""
    table = stack.scan.gradients
    volumes = stack.volumes
    repeats = volumes if table is None else volumes[table.b0[volumes]]
    shells = [Shell(repeats, 0)] if len(repeats) > 1 else []
    if table is not None and table.bvecs is not None:
        for places in table.select(volumes).shells:
            if len(places) >= MIN_DIRECTIONS:
                shells.append(Shell(volumes[places], highest_order(len(places))))
    return shells


class Partners:
    """The leave-one-out prediction of one scan. Its volumes are counted along `volumes`."""

    def __init__(self, stack: Stack) -> None:
        shells = usable_shells(stack)
        table = stack.scan.gradients
        self.stack = stack
        self.volumes = np.sort(np.concatenate([shell.volumes for shell in shells]))
        signals = [
            stack.read(index, self.volumes)[:, stack.tissue[index]].T.astype(float)
            for index in stack.richest_slices(_FITTED_SLICES)
        ]
        bvecs = np.zeros((len(stack.data), 3))
        if table is not None and table.bvecs is not None:
            bvecs = table.bvecs
        counted = [Shell(np.searchsorted(self.volumes, s.volumes), s.order) for s in shells]
        self.scale, parts = fit_harmonics(np.concatenate(signals), bvecs[self.volumes], counted)

        fit = np.sum(list(parts.values()), axis=0)
        nothing = np.zeros_like(parts[0])
        #: The weight that the fit of all volumes gives to each one's own measurement.
        self.leverage = fit.diagonal()
        #: x' = prediction @ x. Its diagonal is zero.
        self.prediction = (fit - np.diag(self.leverage)) / (1 - self.leverage[:, None])
        self._low_orders = np.stack([parts[0], parts.get(2, nothing)])
        self._anisotropy = fit - parts[0]
        #: (volume, channel): how the context follows a change of x', as more of x is let in.
        self.context_response = np.zeros((len(fit), CONTEXT))
        self.context_response[:, :2] = (self._low_orders.diagonal(0, 1, 2) / self.leverage).T

    def read(self, index: int, wanted: np.ndarray, window: tuple[slice, ...] = ()) -> Matches:
        """The `wanted` volumes of one slice, or of a `window` of it."""
        return self.match(self.stack.read(index, self.volumes)[:, *window], wanted)

    def match(self, images: np.ndarray, wanted: np.ndarray) -> Matches:
        """The `wanted` ones of (volume, row, column) `images` in scanner units."""
        x = images.reshape(len(images), -1) / self.scale[:, None]
        x_prime = self.prediction[wanted] @ x

        # Fitting without a volume is the same as fitting with x' in its place.
        change = x_prime - x[wanted]
        low_orders = [p[wanted] @ x + p[wanted, wanted, None] * change for p in self._low_orders]
        anisotropy = self._anisotropy @ x
        own = self._anisotropy[:, wanted].T
        energy = (anisotropy**2).sum(0) + 2 * change * (own @ anisotropy)
        energy += change**2 * (own**2).sum(1, keepdims=True)
        size = np.sqrt(energy.clip(0) / len(x))

        def as_images(*channels: np.ndarray) -> np.ndarray:
            shape = len(wanted), len(channels), *images.shape[1:]
            return np.stack(channels, 1).reshape(shape).astype(np.float32)

        return Matches(as_images(x[wanted]), as_images(x_prime), as_images(*low_orders, size))

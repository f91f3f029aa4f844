"""Each volume's partner x', and what else the network sees. None of it has seen the volume."""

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
        #: The weight that the fit of all volumes gives to each one's own measurement.
        self.leverage = fit.diagonal()
        #: x' = prediction @ x. Its diagonal is zero.
        self.prediction = (fit - np.diag(self.leverage)) / (1 - self.leverage[:, None])
        #: (volume, channel): how the context follows a change of x', as more of x is let in.
        self.context_response = np.zeros((len(fit), CONTEXT))

        # Fitting without a volume is the same as fitting with x' in its place.
        identity = np.eye(len(fit))
        channels = [identity, self.prediction]
        for channel, order in enumerate((0, 2)):
            part = parts.get(order, np.zeros_like(fit))
            channels.append(part + part.diagonal()[:, None] * (self.prediction - identity))
            self.context_response[:, channel] = part.diagonal() / self.leverage
        self._linear_channels = np.stack(channels, 1, dtype=np.float32)
        self._anisotropy = (fit - parts[0]).astype(np.float32)

    def match(self, images: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The `wanted` ones of (volume, row, column) `images`, each with its partner and context.

        The channels, in units of `scale`, are x, x', the orders 0 and 2 of x', and the size of all
        the voxel's anisotropy.
        """
        x = np.divide(images.reshape(len(images), -1), self.scale[:, None], dtype=np.float32)
        linear = self._linear_channels[wanted] @ x
        change = linear[:, 1] - linear[:, 0]
        anisotropy = self._anisotropy @ x
        own = self._anisotropy[:, wanted].T
        energy = (anisotropy**2).sum(0) + 2 * change * (own @ anisotropy)
        energy += change**2 * (own**2).sum(1, keepdims=True)
        size = np.sqrt(energy.clip(0) / len(x))
        return np.hstack([linear, size[:, None]]).reshape(len(wanted), -1, *images.shape[1:])

"""Running a `twin` network over a scan, slab by slab."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor, nn

from pydra_difusion.method.denoisers.twin.pairs import split
from pydra_difusion.method.diffusion.fusion import ALPHA_BAR, draw_xi, run_walk
from pydra_difusion.method.diffusion.sampling import Stop, flip_average, require_finite, sample
from pydra_difusion.method.noise.synthesis import coloured_noise
from pydra_difusion.method.prepare.components import (
    CONTEXT,
    Components,
    Projection,
    as_tensor,
    transform,
)
from pydra_difusion.method.prepare.crops import Window, neighbours
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.training.device import in_slabs, slab_size
from pydra_difusion.method.trust.outliers import keep_outliers
from pydra_difusion.method.trust.probe import Estimate, Result
from pydra_difusion.settings import ResolvedSettings
from pydra_difusion.support.machine import Workers
from pydra_difusion.support.messages import Progress

_VALUES_A_PIXEL = 4  # of its many channels, as against those of a network for one volume


def relative_stop(y: Tensor, tissue: Tensor, csnr: float) -> Stop:
    """Stop a slice once its distance from `y` is `csnr` times that of its first step.

    The first step's distance is what the noise accounts for, and it differs from scan to scan.
    """
    first: list[Tensor] = []

    def stop(out: Tensor, rows: Tensor) -> Tensor:
        distance = ((y[rows] - out).square() * tissue[rows]).sum((1, 2, 3)).sqrt()
        if not first:
            first.append(distance)
        return distance >= csnr * first[0][rows]

    return stop


def _leading(scan: PreparedScan, projection: Projection, index: int) -> Tensor:
    """What the slices either side see of a slice."""
    y = torch.from_numpy(scan.read(index))[None].to(projection.mean.device)
    return projection.to_channels(y, CONTEXT)


class TwinSampler:
    """Runs the network over one scan. Images inside it are in units of the noise."""

    def __init__(
        self,
        scan: PreparedScan,
        network: nn.Module,
        components: Components,
        settings: ResolvedSettings,
        device: torch.device,
        workers: Workers = Workers(),
    ) -> None:
        self.scan = scan
        self.network = network
        self.settings = settings
        self.device = device
        self.context = components.context
        self.projection = Projection(components, device)
        self.workers = workers
        self.strength = min(settings.csnr, 1) if settings.adaptive_stop else 1
        self._leading = lru_cache(4 * workers.count)(partial(_leading, scan, self.projection))

    def estimates(self, fn: Callable[[Estimate], Result]) -> Iterator[Result]:
        """Yield `fn(estimate)` for each slice.

        A slice is given only once no other needs it as context, so it may be written in place.
        """
        slices, rows, columns = self.scan.stack.shape
        # On any device, most of a slab's time goes in a worker's NumPy.
        size = slab_size(rows * columns * _VALUES_A_PIXEL, torch.device("cpu"))
        progress = Progress(slices)
        waiting = list[Result]()
        for results in self._slabs(lambda slab: list(map(fn, self._denoise(slab))), slices, size):
            waiting += results
            progress.advance(len(results))
            while len(waiting) > 1:
                yield waiting.pop(0)
        yield from waiting

    def rerun(
        self,
        slice_index: int,
        change: np.ndarray | None = None,
        around: np.ndarray | None = None,
        window: Window = (),
    ) -> np.ndarray:
        """The estimate of a slice with `change` added, and `around` added either side of it."""
        y, context = self._read([slice_index]), self._context([slice_index])
        if change is not None:
            y += torch.from_numpy(change).to(self.device)
        if around is not None:
            leading = self.projection.basis[:, : self.context].T
            context += transform(leading, torch.from_numpy(around).to(y)).flatten(0, 1)
        return self._sample([slice_index], y, context, 1, window)[0].out

    def _slabs(
        self, work: Callable[[Sequence[int]], Result], count: int, size: int
    ) -> Iterator[Result]:
        slabs = (range(count)[first : first + size] for first in range(0, count, size))
        for parts in self.workers.map(lambda slab: list(in_slabs(work, slab, size)), slabs):
            yield from parts

    def _denoise(self, slab: Sequence[int]) -> list[Estimate]:
        flips = min(self.settings.flips, 2)
        return self._sample(slab, self._read(slab), self._context(slab), flips)

    @torch.no_grad()
    def _sample(
        self,
        slab: Sequence[int],
        y: Tensor,
        context: Tensor,
        flips: int,
        window: Window = (),
    ) -> list[Estimate]:
        channels = self.projection.to_channels(y)
        tissue = as_tensor(self.scan.stack.tissue[slab][:, None], self.device)
        parts = (images[:, :, *window] for images in (channels, context, tissue))
        channels[:, :, *window], stopped = self.workers.run_network(self._walk, slab, flips, *parts)
        out = require_finite(self.projection.to_volumes(channels, y).cpu().numpy())
        raw = y.cpu().numpy()
        for index, measured, estimate in zip(slab, raw, out, strict=True):
            residual = keep_outliers(
                self.scan, index, np.subtract(measured, estimate, out=estimate)
            )
            np.subtract(measured, residual, out=estimate)
        return list(map(Estimate, slab, raw, out, stopped))

    @torch.no_grad()
    def _walk(
        self, slab: Sequence[int], flips: int, channels: Tensor, context: Tensor, tissue: Tensor
    ) -> tuple[Tensor, np.ndarray]:
        """The reverse process from `channels`, and the step at which each slice stopped."""
        settings = self.settings
        start = channels * ALPHA_BAR[self.settings.t_c] ** 0.5
        predict = partial(flip_average, self.network, flips=flips)
        if settings.adaptive_stop and settings.csnr <= 1:  # each stops at its first step
            return predict(start, settings.t_c, context=context), np.full(len(slab), settings.t_c)
        rngs = [np.random.default_rng([settings.seed, index]) for index in slab]
        xi = None
        if settings.eta:
            n = torch.stack([self._noise(channels.shape[1:], rng) for rng in rngs])
            xi = draw_xi(settings.xi, *split(channels, n), rngs)
        return sample(
            lambda x_t, t, rows: predict(x_t, t, context=context[rows]),
            start,
            run_walk(settings.t_c, settings.t_r, settings.p),
            relative_stop(channels, tissue, settings.csnr) if settings.adaptive_stop else None,
            settings.eta,
            xi,
            rngs,
        )

    def _read(self, slab: Sequence[int]) -> Tensor:
        return torch.from_numpy(self.scan.read_slab(slab)).to(self.device)

    def _context(self, slab: Sequence[int]) -> Tensor:
        slices = self.scan.stack.shape[0]
        sides = zip(*(neighbours(int(index), slices) for index in slab), strict=True)
        context = torch.cat([torch.cat(list(map(self._leading, side))) for side in sides], 1)
        return context if slices > 1 else context.zero_()

    def _noise(self, shape: Sequence[int], rng: np.random.Generator) -> Tensor:
        return as_tensor(coloured_noise(self.scan.noise.autocorrelation, shape, rng), self.device)

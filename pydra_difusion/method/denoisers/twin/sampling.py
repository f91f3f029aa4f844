"""Running a `twin` network over a scan, slab by slab."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor, nn

from pydra_difusion.method.denoisers.twin.pairs import recorrupt
from pydra_difusion.method.diffusion.fusion import ALPHA_BAR, draw_xi, run_walk
from pydra_difusion.method.diffusion.sampling import Stop, flip_average, require_finite, sample
from pydra_difusion.method.noise.synthesis import coloured_noise
from pydra_difusion.method.prepare.components import Components
from pydra_difusion.method.prepare.crops import Window, neighbours, window_around
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.training.device import in_slabs, slab_size
from pydra_difusion.method.trust.outliers import exclude_outliers
from pydra_difusion.method.trust.probe import Estimate, Result
from pydra_difusion.method.trust.removal import SMOOTHING_REACH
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


def _channels(scan: PreparedScan, components: Components, index: int) -> np.ndarray:
    return components.to_channels(scan.read(index))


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
        self.components = components
        self.workers = workers
        self.strength = min(settings.csnr, 1) if settings.adaptive_stop else 1
        self._channels = lru_cache(2 * workers.count + 2)(partial(_channels, scan, components))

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
        y, channels, context = self._inputs([slice_index])
        if change is not None:
            y += change
            channels[0] = self.components.to_channels(y[0])
        if around is not None:
            leading = self.components.basis[:, : self.components.context].T
            context += (leading @ around.reshape(2, len(leading.T), -1)).reshape(context.shape)
        return self._sample([slice_index], y, channels, context, window)[0].out

    def _slabs(
        self, work: Callable[[Sequence[int]], Result], count: int, size: int
    ) -> Iterator[Result]:
        slabs = (range(count)[first : first + size] for first in range(0, count, size))
        for parts in self.workers.map(lambda slab: list(in_slabs(work, slab, size)), slabs):
            yield from parts

    def _denoise(self, slab: Sequence[int]) -> list[Estimate]:
        """Run the network only where its estimate can reach a voxel that will be written."""
        nearby = slice(max(slab[0] - SMOOTHING_REACH, 0), slab[-1] + SMOOTHING_REACH + 1)
        window = window_around(self.scan.output_mask[nearby])
        return self._sample(slab, *self._inputs(slab), window)

    def _inputs(self, slab: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The volumes of some slices, their channels, and the leading ones of those either side."""
        slices = self.scan.stack.shape[0]
        leading = self.components.context
        sides = (side for index in slab for side in neighbours(index, slices))
        beside = np.stack([self._channels(side)[:leading] for side in sides])
        context = beside.reshape(len(slab), 2 * leading, *beside.shape[2:])
        if slices == 1:  # the slice is its own neighbour
            context[:] = 0
        return self.scan.read_slab(slab), np.stack(list(map(self._channels, slab))), context

    def _sample(
        self,
        slab: Sequence[int],
        y: np.ndarray,
        channels: np.ndarray,
        context: np.ndarray,
        window: Window,
    ) -> list[Estimate]:
        tissue = self.scan.stack.tissue[slab][:, None]
        parts = (images[:, :, *window] for images in (channels, context, tissue))
        channels[:, :, *window], stopped = self.workers.run_network(self._predict, slab, *parts)
        estimates = []
        for index, raw, denoised, step in zip(slab, y, channels, stopped, strict=True):
            out = self.components.to_volumes(require_finite(denoised), raw)
            residual = exclude_outliers(self.scan, index, np.subtract(raw, out, out=out))
            estimates.append(Estimate(index, raw, np.subtract(raw, residual, out=out), step))
        return estimates

    @torch.no_grad()
    def _predict(self, slab: Sequence[int], *images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Denoise a slab's channels, and return them with the step at which each slice stopped.

        By default that is one pass of the network. Only a `csnr` above 1 walks the reverse process.
        """
        settings = self.settings
        channels, context, tissue = (torch.from_numpy(each).to(self.device) for each in images)
        start = channels * ALPHA_BAR[settings.t_c] ** 0.5
        predict = partial(flip_average, self.network, flips=min(settings.flips, 2))
        if settings.adaptive_stop and settings.csnr <= 1:
            out = predict(start, settings.t_c, context=context)
            return out.cpu().numpy(), np.full(len(slab), settings.t_c)
        rngs = [np.random.default_rng([settings.seed, index]) for index in slab]
        xi = None
        if settings.eta:
            n = [coloured_noise(self.scan.noise.autocorrelation, start.shape[1:], r) for r in rngs]
            xi = draw_xi(settings.xi, *recorrupt(channels, start.new_tensor(np.stack(n))), rngs)
        out, stopped = sample(
            lambda x_t, t, rows: predict(x_t, t, context=context[rows]),
            start,
            run_walk(settings.t_c, settings.t_r, settings.p),
            relative_stop(channels, tissue, settings.csnr) if settings.adaptive_stop else None,
            settings.eta,
            xi,
            rngs,
        )
        return out.cpu().numpy(), stopped

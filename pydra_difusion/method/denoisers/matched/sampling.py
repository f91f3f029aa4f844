"""A chain that lets the measurement in step by step, and stops where the scan's figures say."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from pydra_difusion.method.denoiser import DenoisedSlice
from pydra_difusion.method.denoisers.matched.partners import CONTEXT, Partners
from pydra_difusion.method.diffusion.fusion import (
    ALPHA_BAR,
    BETA,
    draw_xi,
    lambdas,
    per_image,
    run_walk,
)
from pydra_difusion.method.diffusion.sampling import flip_average, require_finite
from pydra_difusion.method.prepare.crops import Window
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.training.device import in_slabs, slab_size
from pydra_difusion.method.trust.probe import Estimate, Result
from pydra_difusion.settings import ResolvedSettings
from pydra_difusion.support.machine import Workers
from pydra_difusion.support.messages import Progress

_MIN_VOXELS = 30  # of tissue in a slice; with fewer, all of the slice is measured


class MatchedSampler:
    """A `Sampler`. Each slice depends on that raw slice alone.

    Slices that jobs have denoised already are taken from their `shards`.
    """

    strength = 1.0  # its own chain stops where csnr says

    def __init__(
        self,
        scan: PreparedScan,
        network: nn.Module,
        settings: ResolvedSettings,
        device: torch.device,
        workers: Workers,
        shards: Iterable[DenoisedSlice],
    ) -> None:
        self.scan = scan
        self.network = network
        self.settings = settings
        self.device = device
        self.workers = workers
        self.partners = Partners(scan.stack)
        self._positions = np.searchsorted(scan.stack.volumes, self.partners.volumes)
        self._from_shards = {denoised.slice_index: denoised for denoised in shards}

    def estimates(self, fn: Callable[[Estimate], Result]) -> Iterator[Result]:
        """Yield `fn(estimate)` for each slice."""

        def of_slice(index: int) -> Result:
            denoised = self._from_shards.pop(index, None) or self.denoise(index)
            y = self.scan.read(index)
            stopping_step = int(np.median(denoised.stopping_steps))
            return fn(Estimate(index, y, self._in_noise_units(y, denoised), stopping_step))

        slices = self.scan.stack.shape[0]
        progress = Progress(slices)
        for result in self.workers.map(of_slice, range(slices)):
            yield result
            progress.advance()

    def rerun(
        self,
        slice_index: int,
        change: np.ndarray | None = None,
        around: np.ndarray | None = None,
        window: Window = (),
    ) -> np.ndarray:
        """The estimate of a slice with `change` added. It reads no slice `around` it."""
        y = self.scan.read(slice_index)
        change = np.zeros_like(y) if change is None else change
        in_scanner_units = (change * self.scan.noise_std(slice_index))[self._positions]
        return self._in_noise_units(y + change, self.denoise(slice_index, in_scanner_units, window))

    def denoise(
        self, index: int, change: np.ndarray | float = 0, window: Window = ()
    ) -> DenoisedSlice:
        """Denoise a `window` of one slice of the volumes that have a partner, in scanner units."""
        partners = self.partners
        values = partners.stack.read(index, partners.volumes) + change
        tissue = partners.stack.tissue[index][window]
        where = tissue | (tissue.sum() < _MIN_VOXELS)
        positions = np.arange(len(values))
        matches = partners.match(values[:, *window], positions)

        def refine(rows: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
            volumes = positions[rows]
            return self.workers.run_network(self._refine, matches[volumes], where, index, volumes)

        size = slab_size(tissue.size, self.device)
        outs, stops = zip(*in_slabs(refine, range(len(values)), size), strict=True)
        values[:, *window] = require_finite(np.vstack(outs)) * partners.scale[:, None, None]
        return DenoisedSlice(index, partners.volumes, values, np.hstack(stops))

    def _in_noise_units(self, y: np.ndarray, denoised: DenoisedSlice) -> np.ndarray:
        """`y`, with the `denoised` values in the volumes that have a partner."""
        out = y.copy()
        unit = self.scan.noise_std(denoised.slice_index)
        out[self._positions] = denoised.values / unit[self._positions]
        return out

    @torch.no_grad()
    def _refine(
        self, matches: np.ndarray, tissue: np.ndarray, index: int, volumes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (volume, row, column) estimates of `volumes`, and the step at which each stopped.

        The first step denoises x', the second Fusion, and each later one adds λ₁ (x − out).
        """
        settings = self.settings
        x, x_prime, context = self._tensor(matches).split([1, 1, CONTEXT], 1)
        where = self._tensor(tissue)
        distance = partial(_distance, x, where)
        response = self._tensor(self.partners.context_response[volumes, :, None, None])
        rngs = [np.random.default_rng([settings.seed, volume, index]) for volume in volumes]
        x_t = x_prime
        out = self._predict(x_prime, context)

        # x − x' has the variance σ² / (1 − leverage). The first step has seen none of x's noise,
        # so its d² is σ² plus its error, and the best blend of it with x lies σ² / d from x.
        variance = per_image(1 - self.partners.leverage[volumes], x) * distance(x_prime) ** 2
        goal = settings.csnr * variance / distance(out).clamp(min=1e-12)
        if not settings.adaptive_stop:
            goal = torch.zeros_like(goal)

        stopped_at = torch.full((len(x),), settings.t_c, device=x.device)
        missing = x - x_prime
        live = (distance(out) > goal).flatten() & settings.fusion
        for t in run_walk(settings.t_c, settings.t_r, settings.p)[1:]:
            if not live.any():
                break
            x_t = x_t + float(lambdas(t)[0]) * missing
            if settings.eta:
                x_t += settings.eta * BETA[t] ** 0.5 * draw_xi(settings.xi, x, x_prime, rngs)
            following = out.clone()
            moved = context + response * (x_t - x_prime)
            following[live], stopped_at[live] = self._predict(x_t[live], moved[live]), t
            before, after = distance(out), distance(following)
            # A step that passes the goal is taken only that far.
            share = torch.where(
                after < goal, (before - goal) / (before - after).clamp(min=1e-12), 1
            )
            out = torch.lerp(out, following, share.clamp(0, 1))
            live = live & (after > goal).flatten()
            missing = x - out
        return _as_bright_as(x, out, where)[:, 0].cpu().numpy(), stopped_at.cpu().numpy()

    def _predict(self, x_t: Tensor, context: Tensor) -> Tensor:
        """F at T_c. At small t it has learnt to copy, since Fusion then holds its target."""
        t = self.settings.t_c
        flips = self.settings.flips
        return flip_average(
            self.network, x_t * ALPHA_BAR[t] ** 0.5, t, flips, context, of_neighbours=False
        )

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, dtype=torch.float32).to(self.device)


def _mean(images: Tensor, where: Tensor) -> Tensor:
    return (images * where).sum((1, 2, 3), keepdim=True) / where.sum()


def _distance(x: Tensor, where: Tensor, out: Tensor) -> Tensor:
    return _mean((x - out).square(), where).sqrt()


def _as_bright_as(x: Tensor, out: Tensor, where: Tensor) -> Tensor:
    """`out` scaled to fit `x`, and with its mean: no other volume predicts a drift or dropout."""
    gain = _mean(x * out, where) / _mean(out.square(), where).clamp(min=1e-12)
    scaled = out * gain.clamp(0, 2)
    return scaled + _mean(x - scaled, where)

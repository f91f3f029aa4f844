"""Denoising a scan with a `twin` model, slab by slab and in place."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from pydra_difusion.messages import Progress
from pydra_difusion.method.contrast import contrast_projector, fibrous, stein_correction
from pydra_difusion.method.denoiser import Applied
from pydra_difusion.method.denoisers.twin.pairs import neighbours, split
from pydra_difusion.method.denoisers.twin.restore import mean_over, restore
from pydra_difusion.method.diffusion.forward import draw_xi
from pydra_difusion.method.diffusion.sampling import Stop, flip_average, require_finite, sample
from pydra_difusion.method.diffusion.schedule import ALPHA_BAR, run_walk
from pydra_difusion.method.noise.synthesis import coloured_noise
from pydra_difusion.method.prepare.components import Components, Projection, as_tensor, transform
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.training.slabs import in_slabs, slab_size
from pydra_difusion.settings import ResolvedSettings

_PROBE_SLICES, _PROBE_SIZE = 8, 0.25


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


class TwinSampler:
    """Holds what is fixed for one scan. Images inside it are in units of the noise."""

    def __init__(
        self,
        scan: PreparedScan,
        network: nn.Module,
        components: Components,
        settings: ResolvedSettings,
        device: torch.device,
    ) -> None:
        self.scan, self.stack, self.noise, self.network = scan, scan.stack, scan.noise, network
        self.settings, self.device, self.context = settings, device, components.context
        self.projection = Projection(components, device)
        self.projector = contrast_projector(self.stack.shells, len(self.stack.volumes))
        self.gain = 1.0

    def run(self, size: int | None = None) -> Applied:
        """Denoise the scan in place, `size` slices at a time."""
        stack, slices = self.stack, self.stack.shape[0]
        self.gain, self.projector = self._contrast_correction()
        size = size or slab_size(stack.shape[1] * stack.shape[2], self.device)
        stops, pending = np.zeros(slices, int), dict[int, np.ndarray]()
        progress = Progress(slices)
        for slab, (values, stopped) in in_slabs(self.denoise, range(slices), size):
            stops[slab] = stopped
            pending.update(zip(slab, values, strict=True))
            for index in sorted(pending):  # the last is the next slab's context, so it waits
                if index < slab[-1] or slab[-1] == slices - 1:
                    self.scan.write(index, pending.pop(index))
            progress.advance(len(slab))
        return Applied(stops, self.gain)

    @torch.no_grad()
    def denoise(self, slab: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The denoised (slice, volume, row, column) values of `slab`, and its stopping steps."""
        settings = self.settings
        y, context = self._read(slab), self._context(slab)
        channels = self.projection.to_channels(y)
        tissue, valid = (
            self._tensor(m[slab][:, None]) for m in (self.stack.tissue, self.stack.valid)
        )
        rngs, xi = [np.random.default_rng([settings.seed, index]) for index in slab], None
        if settings.eta:
            n = torch.stack([self._noise(channels.shape[1:], rng) for rng in rngs])
            xi = draw_xi(settings.xi, *split(channels, n), rngs)
        cleaned, stopped = sample(
            lambda x_t, t, rows: flip_average(
                self.network, x_t, t, min(settings.flips, 2), context[rows]
            ),
            channels * ALPHA_BAR[settings.t_c] ** 0.5,
            run_walk(settings.t_c, settings.t_r, settings.p),
            relative_stop(channels, tissue, settings.csnr) if settings.adaptive_stop else None,
            settings.eta,
            xi,
            rngs,
        )
        out = restore(
            y, self.projection.to_volumes(cleaned, y), valid, tissue, self.noise.autocorrelation
        )
        contrast = transform(self._tensor(self.projector), out)
        # Less its mean over the slice, so that no volume's brightness moves.
        contrast -= mean_over(contrast, tissue)
        out += (self.gain - 1) * contrast * tissue
        if settings.adaptive_stop and settings.csnr < 1:
            out = torch.lerp(y, out, settings.csnr)
        return require_finite(out.cpu().numpy()), stopped

    @torch.no_grad()
    def _contrast_correction(self) -> tuple[float, np.ndarray]:
        """Stein's estimate, from how a few slices' first step answers to added noise."""
        if not self.projector.any():
            return 1.0, self.projector
        rng, t = np.random.default_rng(self.settings.seed), self.settings.t_c
        slices, found = self.stack.richest_slices(_PROBE_SLICES), []
        for index in slices:
            y, context = self._read([index]), self._context([index])
            n = self._noise(y.shape, rng)
            both = torch.cat([y, y + _PROBE_SIZE * n])
            x_t = self.projection.to_channels(both) * ALPHA_BAR[t] ** 0.5
            cleaned = flip_average(self.network, x_t, t, 1, context.expand(2, -1, -1, -1))
            valid, tissue = (self._tensor(m[index]) for m in (self.stack.valid, self.stack.tissue))
            out, probed = restore(
                both,
                self.projection.to_volumes(cleaned, both),
                valid,
                tissue,
                self.noise.autocorrelation,
            )
            found.append(torch.stack([y[0], out, n[0], (probed - out) / _PROBE_SIZE]).cpu().numpy())
        images = np.stack(found, 1)
        where = fibrous(images[0], self.stack.tissue[slices], self.projector)
        y_, out_, n_, response = np.moveaxis(images, 2, -1)[:, where]
        return stein_correction(y_, out_, n_, response, self.projector)

    def _read(self, slab: Sequence[int]) -> Tensor:
        return self._tensor(self.scan.read_slab(slab))

    def _context(self, slab: Sequence[int]) -> Tensor:
        slices = self.stack.shape[0]
        sides = [neighbours(index, slices) for index in slab]
        needed, places = np.unique(sides, return_inverse=True)
        leading = self.projection.to_channels(self._read(needed.tolist()), self.context)
        context = leading[places.ravel().tolist()].reshape(len(slab), -1, *leading.shape[2:])
        return context * (slices > 1)

    def _noise(self, shape: Sequence[int], rng: np.random.Generator) -> Tensor:
        return coloured_noise(self.noise.autocorrelation, tuple(shape), rng).to(self.device)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return as_tensor(array, self.device)

"""A chain that lets the measurement in step by step, and stops where the scan's figures say."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from pydra_difusion.method.denoisers.matched.partners import Partners
from pydra_difusion.method.diffusion.fusion import (
    ALPHA_BAR,
    BETA,
    draw_xi,
    lambdas,
    per_image,
    run_walk,
)
from pydra_difusion.method.diffusion.sampling import flip_average, require_finite
from pydra_difusion.method.training.device import in_slabs, slab_size
from pydra_difusion.settings import ResolvedSettings

_FEWEST_VOXELS = 30  # of tissue in a slice; with fewer, all of the slice is measured


class MatchedSampler:
    """Denoises any volumes of a slice. Each depends on the raw slice alone."""

    def __init__(
        self,
        partners: Partners,
        network: nn.Module,
        settings: ResolvedSettings,
        device: torch.device,
    ) -> None:
        self.partners, self.network = partners, network
        self.settings, self.device = settings, device

    def denoise(
        self, index: int, wanted: np.ndarray, change: np.ndarray | float = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (volume, row, column) values in scanner units, and each volume's stopping step."""
        stack = self.partners.stack
        tissue, raw = stack.tissue[index], stack.read(index, self.partners.volumes) + change
        where = self._tensor(tissue | (tissue.sum() < _FEWEST_VOXELS))
        matches = [self._tensor(images) for images in self.partners.match(raw, wanted)]

        def work(rows: Sequence[int]) -> tuple[Tensor, Tensor]:
            x, x_prime, context = (images[list(rows)] for images in matches)
            out, stopped_at = self._refine(x, x_prime, context, where, index, wanted[rows])
            return _as_bright_as(x, out, where), stopped_at

        slabs = in_slabs(work, range(len(wanted)), slab_size(tissue.size, self.device))
        outs, stops = zip(*(result for _, result in slabs), strict=True)
        values = require_finite(torch.cat(outs)[:, 0].cpu().numpy())
        scale = self.partners.scale[wanted, None, None].astype(np.float32)
        return values * scale, torch.cat(stops).cpu().numpy()

    @torch.no_grad()
    def _refine(
        self,
        x: Tensor,
        x_prime: Tensor,
        context: Tensor,
        where: Tensor,
        index: int,
        volumes: np.ndarray,
    ) -> tuple[Tensor, Tensor]:
        """The first step denoises x', the second Fusion, and each later one adds λ₁ (x − out)."""
        settings, distance = self.settings, partial(_distance, x, where)
        response = self._tensor(self.partners.context_response[volumes, :, None, None])
        rngs = [np.random.default_rng([settings.seed, volume, index]) for volume in volumes]
        x_t, out = x_prime, self._predict(x_prime, context)

        # x − x' has the variance σ² / (1 − leverage). The first step has seen none of x's noise,
        # so its d² is σ² plus its error, and the best blend of it with x lies σ² / d from x.
        variance = per_image(1 - self.partners.leverage[volumes], x) * distance(x_prime) ** 2
        goal = settings.csnr * variance / distance(out).clamp(min=1e-12)
        if not settings.adaptive_stop:
            goal = torch.zeros_like(goal)

        stopped_at, missing = torch.full((len(x),), settings.t_c, device=x.device), x - x_prime
        live = (distance(out) > goal).flatten() & settings.fusion
        for t in run_walk(settings.t_c, settings.t_r, settings.p)[1:]:
            if not live.any():
                break
            x_t = x_t + float(lambdas(t)[0]) * missing
            if settings.eta:
                x_t += settings.eta * BETA[t] ** 0.5 * draw_xi(settings.xi, x, x_prime, rngs)
            following, moved = out.clone(), context + response * (x_t - x_prime)
            following[live], stopped_at[live] = self._predict(x_t[live], moved[live]), t
            before, after = distance(out), distance(following)
            # A step that passes the goal is taken only that far.
            share = torch.where(
                after < goal, (before - goal) / (before - after).clamp(min=1e-12), 1
            )
            out = torch.lerp(out, following, share.clamp(0, 1))
            live, missing = live & (after > goal).flatten(), x - out
        return out, stopped_at

    def _predict(self, x_t: Tensor, context: Tensor) -> Tensor:
        """F at T_c. At small t it has learnt to copy, since Fusion then holds its target."""
        t, flips = self.settings.t_c, self.settings.flips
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

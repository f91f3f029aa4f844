"""`twin` as a denoiser."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor, nn

from pydra_difusion.method.denoiser import DenoisedSlice, Denoiser, Fit, Loader
from pydra_difusion.method.denoisers.twin.blend import Blend
from pydra_difusion.method.denoisers.twin.pairs import TwinPairs
from pydra_difusion.method.denoisers.twin.recipe import ScanSummary, choose_recipe
from pydra_difusion.method.denoisers.twin.regression import Regression, fit_regression
from pydra_difusion.method.denoisers.twin.sampling import TwinSampler
from pydra_difusion.method.denoisers.twin.start import (
    build_network,
    members_of,
    started_network,
)
from pydra_difusion.method.diffusion.fusion import ALPHA_BAR, fusion_loss, per_image, squared_error
from pydra_difusion.method.model import Model
from pydra_difusion.method.networks.weights import (
    no_weights,
    trained_network,
    weights_of,
)
from pydra_difusion.method.prepare.aligned import AlignedScan
from pydra_difusion.method.prepare.components import Components
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.training.checkpoint import Checkpoints
from pydra_difusion.method.training.device import Compute, computing
from pydra_difusion.method.training.loop import EarlyStopping, train
from pydra_difusion.method.training.sharing import (
    data_parallel,
    in_parts,
    torch_workers,
    training_workers,
)
from pydra_difusion.settings import ResolvedSettings, Runtime, Settings
from pydra_difusion.support.machine import Workers, release_free_memory
from pydra_difusion.support.messages import stage

_MAX_SLABS = 4  # that are sampled at a time, since each takes its own memory
_JUDGED_AT_ONCE = 24  # held-out crops


class Twin(Denoiser):
    """Di-Fusion's engine on Recorrupted-to-Recorrupted pairs of principal components."""

    def fit(
        self,
        scans: Sequence[Loader],
        settings: Settings,
        runtime: Runtime,
        checkpoints: Checkpoints | None,
    ) -> Fit:
        @lru_cache(maxsize=1)  # so that a lone scan is read and aligned once for both passes
        def aligned(load: Loader) -> PreparedScan:
            return _aligned(load(), settings, runtime, workers)

        with computing(runtime) as compute, torch_workers(compute.device) as workers:
            summaries = [ScanSummary.of(aligned(load), workers) for load in scans]
            components = Components.of_moments(np.sum([each.moments for each in summaries], 0))
            release_free_memory()
            chosen, start = choose_recipe(settings, components, summaries)
            extras = components.as_arrays()
            if start and "unet" in start.networks:
                correlations = [summary.noise_correlation for summary in summaries]
                extras["noise_correlation"] = np.array(correlations, np.float32).mean(0)
            pairs = TwinPairs(map(aligned, scans), components, chosen, workers)
            aligned.cache_clear()
            release_free_memory()
            pairs.keep_on(compute.device)
            network = started_network(extras, chosen, compute, start)
            losses = np.zeros(0, np.float32)
            kept_step = 0
            if chosen.steps:
                losses, kept_step = _train(network, pairs, chosen, compute, workers, checkpoints)
            level = ALPHA_BAR[chosen.t_c] ** 0.5
            extras["regression"] = fit_regression(
                network, components, pairs.tiled_pairs(), level, compute.device, workers
            )
        sha256 = start.sha256 if start else None
        return Fit(chosen, weights_of(network), losses, extras, sha256, kept_step)

    @contextmanager
    def sampler(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        shards: Iterable[DenoisedSlice] | None = None,
    ) -> Iterator[TwinSampler]:
        try:
            components = Components.from_arrays(model.extras)
        except TypeError:
            raise no_weights(model) from None
        with (
            computing(runtime) as compute,
            torch_workers(compute.device, _MAX_SLABS, scan.stack.data[:, 0].nbytes) as workers,
        ):
            build = partial(build_network, model.extras, settings, compute)
            network = trained_network(build, model, compute.device)
            if "regression" in model.extras:  # which an older model may lack
                network = Regression(network, components, model.extras["regression"])
                network.to(compute.device)
            scan = _aligned(scan, settings, runtime, workers)
            yield TwinSampler(scan, network, components, settings, compute.device, workers)


def _train(
    network: nn.Module,
    pairs: TwinPairs,
    settings: ResolvedSettings,
    compute: Compute,
    workers: Workers,
    checkpoints: Checkpoints | None,
) -> tuple[np.ndarray, int]:
    """Each step's loss, and the step whose weights were kept."""
    stopping = None
    if pairs.held_out:
        x, x_prime, context, weight = pairs.held_out_pair().to(compute.device)
        assert context is not None
        assert weight is not None
        level = per_image(np.full(len(x), ALPHA_BAR[settings.t_c] ** 0.5), x)
        inputs = level * x_prime, level, context

        def held_out_loss(judged: nn.Module) -> Tensor:
            members = members_of(judged, settings).values()
            outs = [in_parts(member, workers, _JUDGED_AT_ONCE, *inputs) for member in members]
            out = judged.weigh(outs, x, weight) if isinstance(judged, Blend) else outs[0]
            return squared_error(x, out, weight)

        stopping = EarlyStopping(network, held_out_loss, settings.steps, settings.recipe)
    sharing = training_workers(workers, settings)
    members = [data_parallel(member, sharing) for member in members_of(network, settings).values()]

    def loss(rng: np.random.Generator, progress: float) -> Tensor:
        of_members = [
            fusion_loss(
                member, pairs.draw(rng).to(compute.device), settings, rng, pairs.leaked_noise
            )
            for member in members
        ]
        return torch.stack(of_members).mean()

    losses = train(network, loss, settings, compute, checkpoints, stopping, sharing)
    return losses, stopping.best_step if stopping else len(losses)


def _aligned(
    scan: PreparedScan, settings: Settings, runtime: Runtime, workers: Workers
) -> PreparedScan:
    if not settings.align or scan.motion is None:
        return scan
    with stage("Aligning", runtime) if scan.alignment_cache is None else nullcontext():
        return AlignedScan(scan, workers)

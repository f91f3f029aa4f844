"""`twin` as a denoiser."""

from collections.abc import Sequence
from functools import lru_cache, partial

import attrs
import numpy as np

from pydra_difusion.method.denoiser import Applied, Denoiser, Fit, Loader
from pydra_difusion.method.denoisers.twin.finishing import calibrate, finish, in_own_places
from pydra_difusion.method.denoisers.twin.network import TwinNetwork
from pydra_difusion.method.denoisers.twin.pairs import TwinPairs
from pydra_difusion.method.denoisers.twin.sampling import TwinSampler
from pydra_difusion.method.diffusion.loss import fusion_loss
from pydra_difusion.method.diffusion.sampling import require_finite
from pydra_difusion.method.model import Model
from pydra_difusion.method.networks.weights import (
    new_network,
    no_weights,
    trained_network,
    weights_of,
)
from pydra_difusion.method.prepare.components import Components, find_components
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.selfcheck import Guarded
from pydra_difusion.method.training.checkpoint import Checkpoints
from pydra_difusion.method.training.device import computing
from pydra_difusion.method.training.loop import train
from pydra_difusion.settings import ResolvedSettings, Runtime, Settings

_MOST_EPOCHS, _FEWEST_STEPS = 150, 60


class Twin(Denoiser):
    """Di-Fusion's engine on Recorrupted-to-Recorrupted pairs of principal components."""

    def fit(
        self,
        scans: Sequence[Loader],
        settings: Settings,
        runtime: Runtime,
        checkpoints: Checkpoints | None,
    ) -> Fit:
        @lru_cache(maxsize=1)
        def aligned(load: Loader) -> PreparedScan:
            return _aligned(load(), settings)

        with computing(runtime) as compute:
            components = find_components(map(aligned, scans))
            pairs = TwinPairs(map(aligned, scans), components, settings.resolved())
            aligned.cache_clear()
            settings = _within_epochs(settings, pairs.independent_voxels)
            build = partial(TwinNetwork, components, settings, compute)
            network = new_network(build, settings.seed, compute.device)
            loss = partial(fusion_loss, network, pairs, settings, compute.device)
            losses = train(network, loss, settings, compute, checkpoints)
        return Fit(settings, weights_of(network), losses, components.as_arrays())

    def apply(
        self, scan: PreparedScan, model: Model, settings: ResolvedSettings, runtime: Runtime
    ) -> Applied:
        try:
            components = Components.from_arrays(model.extras)
        except TypeError:
            raise no_weights(model) from None
        with computing(runtime) as compute:
            build = partial(TwinNetwork, components, settings, compute)
            network = trained_network(build, model, compute.device)
            aligned = _aligned(scan, settings)
            sampler = TwinSampler(aligned, network, components, settings, compute.device)
            calibration, estimates = calibrate(sampler), sampler.slices()
            if aligned is not scan:
                estimates = in_own_places(scan, aligned, estimates, compute.device)
            strength, steps = min(settings.csnr, 1) if settings.adaptive_stop else 1, []
            for estimate in estimates:
                values = finish(scan, estimate, calibration, strength)
                scan.write(estimate.place, require_finite(values))
                steps.append(estimate.stopping_step)
        fractions = np.ones(len(scan.stack.data))
        fractions[scan.stack.volumes] = calibration.safe_fractions
        return Guarded(
            np.array(steps), calibration.contrast_gain, calibration.notes, safe_fractions=fractions
        )


def _aligned(scan: PreparedScan, settings: Settings) -> PreparedScan:
    return scan.aligned() if settings.align else scan


def _within_epochs(settings: Settings, voxels: int) -> ResolvedSettings:
    """Fewer steps than the preset's for a small scan, whose noise would else be memorised."""
    chosen = settings.resolved()
    if settings.steps is not None:
        return chosen
    enough = max(_FEWEST_STEPS, _MOST_EPOCHS * voxels // (chosen.batch * chosen.crop**2))
    return attrs.evolve(chosen, steps=min(chosen.steps, enough))

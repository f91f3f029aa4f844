"""`twin` as a denoiser."""

from collections.abc import Sequence
from functools import partial

import attrs

from pydra_difusion.method.denoiser import Applied, Denoiser, Fit, Loader
from pydra_difusion.method.denoisers.twin.network import TwinNetwork
from pydra_difusion.method.denoisers.twin.pairs import TwinPairs
from pydra_difusion.method.denoisers.twin.sampling import TwinSampler
from pydra_difusion.method.diffusion.loss import fusion_loss
from pydra_difusion.method.model import Model
from pydra_difusion.method.networks.weights import (
    new_network,
    no_weights,
    trained_network,
    weights_of,
)
from pydra_difusion.method.prepare.components import Components, find_components
from pydra_difusion.method.prepare.prepared import PreparedScan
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
        with computing(runtime) as compute:
            components = find_components(load() for load in scans)
            pairs = TwinPairs((load() for load in scans), components, settings.resolved())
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
            return TwinSampler(scan, network, components, settings, compute.device).run()


def _within_epochs(settings: Settings, voxels: int) -> ResolvedSettings:
    """Fewer steps than the preset's for a small scan, whose noise would else be memorised."""
    chosen = settings.resolved()
    if settings.steps is not None:
        return chosen
    enough = max(_FEWEST_STEPS, _MOST_EPOCHS * voxels // (chosen.batch * chosen.crop**2))
    return attrs.evolve(chosen, steps=min(chosen.steps, enough))

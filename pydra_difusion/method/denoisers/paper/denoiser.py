"""The published method as a denoiser."""

from collections.abc import Iterator, Sequence
from functools import partial

import attrs
import numpy as np

from pydra_difusion.method.denoiser import Applied, DenoisedVolume, Fit, Loader, ShardableDenoiser
from pydra_difusion.method.denoisers.paper.network import PaperNetwork
from pydra_difusion.method.denoisers.paper.pairs import PaperPairs, paired_volumes
from pydra_difusion.method.denoisers.paper.sampling import sample_volumes
from pydra_difusion.method.diffusion.fusion import fusion_loss
from pydra_difusion.method.model import Model
from pydra_difusion.method.networks.weights import new_network, trained_network, weights_of
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.training.checkpoint import Checkpoints
from pydra_difusion.method.training.device import computing
from pydra_difusion.method.training.loop import train
from pydra_difusion.settings import ResolvedSettings, Runtime, Settings
from pydra_difusion.support.messages import Progress


class Paper(ShardableDenoiser):
    """Algorithms 1 and 2 of the paper. b0s pass through."""

    def skip_reason(self, scan: PreparedScan) -> str | None:
        if len(paired_volumes(scan.stack)) < 2:
            return "the paper's method needs two weighted volumes"
        return None

    def fit(
        self,
        scans: Sequence[Loader],
        settings: Settings,
        runtime: Runtime,
        checkpoints: Checkpoints | None,
    ) -> Fit:
        settings = settings.resolved()
        with computing(runtime) as compute:
            pairs = PaperPairs((load() for load in scans), settings)
            build = partial(PaperNetwork.untrained, settings, compute)
            network = new_network(build, settings.seed, compute.device)
            loss = partial(fusion_loss, network, pairs, settings, compute.device)
            losses = train(network, loss, settings, compute, checkpoints)
        return Fit(settings, weights_of(network), losses)

    def sample_volumes(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        shard: slice,
    ) -> Iterator[DenoisedVolume]:
        wanted = paired_volumes(scan.stack)[shard].tolist()
        with computing(runtime) as compute:
            progress = Progress(len(wanted))
            build = partial(PaperNetwork.for_model, model, settings, compute)
            network = trained_network(build, model, compute.device)
            for volume in sample_volumes(scan, network, settings, compute.device, wanted):
                yield volume
                progress.advance()

    def told(
        self, scan: PreparedScan, settings: ResolvedSettings, stopping_steps: np.ndarray
    ) -> Applied:
        applied = super().told(scan, settings, stopping_steps)
        with_tissue = stopping_steps[:, scan.stack.tissue.any(axis=(1, 2))]
        if settings.t_c == 1 or (with_tissue < settings.t_c).any():
            return applied
        note = (
            f"Every slice with tissue stopped at the first step, which was already further from "
            f"the measurement than csnr ({settings.csnr:g}), so nothing was refined."
        )
        return attrs.evolve(applied, notes=(*applied.notes, note))

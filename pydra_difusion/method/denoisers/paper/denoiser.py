"""The published method as a denoiser."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.denoiser import Fit, Loader
from pydra_difusion.method.denoisers.imagewise import ImagewiseDenoiser, Predictor
from pydra_difusion.method.denoisers.paper.network import PaperNetwork
from pydra_difusion.method.denoisers.paper.sampling import sample_batch
from pydra_difusion.method.diffusion.fusion import Pair, fusion_loss
from pydra_difusion.method.model import Model
from pydra_difusion.method.networks.weights import new_network, trained_network, weights_of
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.training.checkpoint import Checkpoints
from pydra_difusion.method.training.device import Compute, computing, record_as_graphs
from pydra_difusion.method.training.loop import train
from pydra_difusion.settings import ResolvedSettings, Runtime, Settings


class Paper(ImagewiseDenoiser):
    """Algorithms 1 and 2 of the paper: x' is the same slice of the volume before x."""

    pairs_volumes = True

    def fit(
        self,
        scans: Sequence[Loader],
        settings: Settings,
        runtime: Runtime,
        checkpoints: Checkpoints | None,
    ) -> Fit:
        chosen = settings.resolved()
        with computing(runtime) as compute:
            crops = self.training_crops(scans, chosen, compute)
            build = partial(PaperNetwork.untrained, chosen, compute)
            network = new_network(build, chosen.seed, compute.device)
            if network.published:
                images = torch.zeros(chosen.batch, 1, *crops.crops.size, device=compute.device)
                record_as_graphs(network.body, images, images.new_ones(chosen.batch, 1, 1, 1))

            def loss(rng: np.random.Generator, progress: float) -> Tensor:
                batch = crops.draw(rng)
                return fusion_loss(network, Pair(batch.y, batch.around[:, :1]), chosen, rng)

            losses = train(network, loss, chosen, compute, checkpoints)
        return Fit(chosen, weights_of(network), losses)

    def predictor(self, model: Model, settings: ResolvedSettings, compute: Compute) -> Predictor:
        build = partial(PaperNetwork.for_model, model, settings, compute)
        return partial(sample_batch, trained_network(build, model, compute.device), settings)

    def notes(
        self, scan: PreparedScan, settings: ResolvedSettings, stopping_steps: np.ndarray
    ) -> list[str]:
        with_tissue = stopping_steps[scan.stack.tissue.any(axis=(1, 2))]
        if settings.t_c == 1 or (with_tissue < settings.t_c).any():
            return []
        return [
            "Sampling stopped at the first step in every slice with tissue, because that step "
            f"was already further from the data than csnr ({settings.csnr:g}) allows. The result "
            "is the network's first estimate. Raise csnr to refine it."
        ]

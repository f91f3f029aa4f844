"""The baselines that train one network. Each adds its loss, and its way from that to an image."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from torch import Tensor

from pydra_difusion.method.denoiser import Fit, Loader
from pydra_difusion.method.denoisers.baselines.network import BaselineNetwork
from pydra_difusion.method.denoisers.images import Batch
from pydra_difusion.method.denoisers.imagewise import ImagewiseDenoiser, Prediction, Predictor
from pydra_difusion.method.model import Model
from pydra_difusion.method.networks.weights import new_network, trained_network, weights_of
from pydra_difusion.method.training.checkpoint import Checkpoints
from pydra_difusion.method.training.device import Compute, computing
from pydra_difusion.method.training.loop import train
from pydra_difusion.settings import ResolvedSettings, Runtime, Settings


class OneNetwork(ImagewiseDenoiser):
    """A baseline that trains one network on crops of the scan."""

    def loss(self, network: BaselineNetwork, batch: Batch, progress: float) -> Tensor:
        """The loss of a batch, when `progress` (0 to 1) of the training is done."""
        raise NotImplementedError

    def denoise(self, network: BaselineNetwork, batch: Batch) -> Tensor:
        """The denoised images."""
        return network.averaged(batch.y, batch.sigma)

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
            build = partial(BaselineNetwork, chosen, compute)
            network = new_network(build, chosen.seed, compute.device)

            def loss(rng: np.random.Generator, progress: float) -> Tensor:
                return self.loss(network, crops.draw(rng), progress)

            losses = train(network, loss, chosen, compute, checkpoints)
        return Fit(chosen, weights_of(network), losses)

    def predictor(self, model: Model, settings: ResolvedSettings, compute: Compute) -> Predictor:
        build = partial(BaselineNetwork, settings, compute)
        network = trained_network(build, model, compute.device)
        return lambda batch: Prediction(self.denoise(network, batch))

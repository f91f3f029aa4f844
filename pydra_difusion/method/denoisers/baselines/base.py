"""What the baselines share. Each adds its loss, and its way from a network to an image."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.denoiser import Fit, Loader
from pydra_difusion.method.denoisers.baselines.images import Batch, Images, TrainingCrops
from pydra_difusion.method.denoisers.baselines.network import BaselineNetwork
from pydra_difusion.method.denoisers.slicewise import DenoisedSlice, SlicewiseDenoiser
from pydra_difusion.method.diffusion.sampling import require_finite
from pydra_difusion.method.model import Model
from pydra_difusion.method.networks.weights import new_network, trained_network, weights_of
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.training.checkpoint import Checkpoints
from pydra_difusion.method.training.device import Compute, computing, in_slabs, slab_size
from pydra_difusion.method.training.loop import train_on_schedule
from pydra_difusion.settings import ResolvedSettings, Runtime, Settings

Predictor = Callable[[Batch], Tensor]


class Baseline(SlicewiseDenoiser):
    """A denoiser of single images in [−1, 1]."""

    def images(self, scan: PreparedScan) -> Images:
        """The volumes that it learns from and denoises."""
        return Images(scan, scan.stack.volumes)

    @abstractmethod
    def predictor(self, model: Model, settings: ResolvedSettings, compute: Compute) -> Predictor:
        """The function that denoises a batch."""

    def sample_slices(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        shard: slice,
    ) -> Iterator[DenoisedSlice]:
        images, (slices, rows, columns) = self.images(scan), scan.stack.shape
        wanted, places = np.arange(len(images.volumes))[shard], images.volumes[shard]
        with computing(runtime) as compute:
            predict = self.predictor(model, settings, compute)
            size = slab_size(rows * columns, compute.device)

            @torch.no_grad()
            def work(index: int, slab: Sequence[int]) -> Tensor:
                return predict(images.slice_of(index, slab, settings.seed, compute.device))

            for index in range(slices) if len(wanted) else ():
                outs = [out for _, out in in_slabs(partial(work, index), wanted.tolist(), size)]
                planes = require_finite(torch.cat(outs)[:, 0].cpu().numpy())
                yield DenoisedSlice(places, np.stack(list(map(images.unit.undo, planes, places))))


class OneNetwork(Baseline):
    """One that trains one network on crops of the scan."""

    @abstractmethod
    def loss(self, network: BaselineNetwork, batch: Batch, progress: float) -> Tensor:
        """The loss of a batch, when `progress` (0 to 1) of the training is done."""

    @abstractmethod
    def denoise(self, network: BaselineNetwork, settings: ResolvedSettings, batch: Batch) -> Tensor:
        """The denoised images."""

    def fit(
        self,
        scans: Sequence[Loader],
        settings: Settings,
        runtime: Runtime,
        checkpoints: Checkpoints | None,
    ) -> Fit:
        chosen = settings.resolved()
        with computing(runtime) as compute:
            crops = TrainingCrops([self.images(load()) for load in scans], chosen, compute.device)
            build = partial(BaselineNetwork, chosen, compute)
            network = new_network(build, chosen.seed, compute.device)

            def loss(progress: float, rng: np.random.Generator) -> Tensor:
                return self.loss(network, crops.draw(rng), progress)

            losses = train_on_schedule(network, loss, chosen, compute, checkpoints)
        return Fit(chosen, weights_of(network), losses)

    def predictor(self, model: Model, settings: ResolvedSettings, compute: Compute) -> Predictor:
        build = partial(BaselineNetwork, settings, compute)
        return partial(self.denoise, trained_network(build, model, compute.device), settings)

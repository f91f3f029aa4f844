"""What the published denoisers share: they take one slice of one volume at a time, in [−1, 1]."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.denoiser import NO_CHAIN, DenoisedSlice, Denoiser, Loader
from pydra_difusion.method.denoisers.images import Batch, Images, TrainingCrops, paired_volumes
from pydra_difusion.method.diffusion.sampling import require_finite
from pydra_difusion.method.model import Model
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.training.device import Compute, computing, in_slabs, slab_size
from pydra_difusion.settings import ResolvedSettings, Runtime


class Prediction(NamedTuple):
    """A denoised batch, and the step at which the chain of each image stopped."""

    images: Tensor
    stopping_steps: np.ndarray = NO_CHAIN


Predictor = Callable[[Batch], Prediction]


class ImagewiseDenoiser(Denoiser):
    """A denoiser of single images, which needs only a `predictor`."""

    #: It takes consecutive weighted volumes for measurements of one image, so b0s pass through.
    pairs_volumes = False

    def predictor(self, model: Model, settings: ResolvedSettings, compute: Compute) -> Predictor:
        """The function that denoises a batch."""
        raise NotImplementedError

    def images(self, scan: PreparedScan) -> Images:
        """The images that it learns from and denoises."""
        stack = scan.stack
        return Images(scan, paired_volumes(stack) if self.pairs_volumes else stack.volumes)

    def training_crops(
        self, scans: Sequence[Loader], settings: ResolvedSettings, compute: Compute
    ) -> TrainingCrops:
        """The source of its training batches."""
        return TrainingCrops([self.images(load()) for load in scans], settings, compute.device)

    def skip_reason(self, scan: PreparedScan) -> str | None:
        if self.pairs_volumes and len(scan.stack.weighted_volumes) == 1:
            return "this method needs at least two diffusion-weighted volumes"
        return None

    def denoise_slices(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        slices: Sequence[int],
    ) -> Iterator[DenoisedSlice]:
        images = self.images(scan)
        _, rows, columns = scan.stack.shape
        with computing(runtime) as compute:
            predict = self.predictor(model, settings, compute)
            size = slab_size(rows * columns, compute.device)

            @torch.no_grad()
            def predict_volumes(index: int, positions: Sequence[int]) -> Prediction:
                return predict(images.slice_of(index, positions, settings.seed, compute.device))

            for index in slices:
                batches = in_slabs(
                    partial(predict_volumes, index), range(len(images.volumes)), size
                )
                outs, stopping_steps = zip(*batches, strict=True)
                planes = require_finite(torch.cat(outs)[:, 0].cpu().numpy())
                values = images.unit.undo(planes, images.volumes)
                yield DenoisedSlice(index, images.volumes, values, np.concatenate(stopping_steps))

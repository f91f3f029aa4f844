"""`matched` as a denoiser."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.denoiser import DenoisedSlice, Denoiser, Fit, Loader
from pydra_difusion.method.denoisers.matched.harmonics import MIN_DIRECTIONS
from pydra_difusion.method.denoisers.matched.network import MatchedNetwork
from pydra_difusion.method.denoisers.matched.partners import CONTEXT, Partners, usable_shells
from pydra_difusion.method.denoisers.matched.sampling import MatchedSampler
from pydra_difusion.method.diffusion.fusion import Pair, fusion_loss
from pydra_difusion.method.model import Model
from pydra_difusion.method.networks.weights import new_network, trained_network, weights_of
from pydra_difusion.method.prepare.crops import Crops
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.training.checkpoint import Checkpoints
from pydra_difusion.method.training.device import computing
from pydra_difusion.method.training.loop import train
from pydra_difusion.method.training.sharing import data_parallel, torch_workers, training_workers
from pydra_difusion.settings import ResolvedSettings, Runtime, Settings
from pydra_difusion.support.words import name_volumes

_MIN_VOXELS = 100
_MAX_WORKERS = 8  # each holds a slice of all volumes, some ten times over


class Matched(Denoiser):
    """Di-Fusion on pairs of a volume and its leave-one-out prediction.

    It needs no measure of the noise, so where that failed it is applied without being calibrated.
    """

    def skip_reason(self, scan: PreparedScan) -> str | None:
        stack = scan.stack
        shells = usable_shells(stack)
        if len(stack.weighted_volumes) and not any(shell.order for shell in shells):
            return (
                f"this method needs a shell with at least {MIN_DIRECTIONS} known directions, "
                "which the default method does not"
            )
        if not shells:
            return "it has fewer than two measured volumes"
        if stack.tissue.sum() < _MIN_VOXELS:
            return "it has too few voxels of tissue to learn from"
        return None

    def fit(
        self,
        scans: Sequence[Loader],
        settings: Settings,
        runtime: Runtime,
        checkpoints: Checkpoints | None,
    ) -> Fit:
        chosen = settings.resolved()
        with computing(runtime) as compute, torch_workers(compute.device) as workers:
            partners = [Partners(load().stack) for load in scans]
            crops = Crops([each.stack.tissue for each in partners], chosen.crop)
            build = partial(MatchedNetwork, chosen, compute)
            network = new_network(build, chosen.seed, compute.device)
            sharing = training_workers(workers, chosen)
            parallel = data_parallel(network, sharing)

            def loss(rng: np.random.Generator, progress: float) -> Tensor:
                matches = np.vstack([_draw_crop(partners, crops, rng) for _ in range(chosen.batch)])
                pair = Pair(*torch.from_numpy(matches).split([1, 1, CONTEXT], 1))
                return fusion_loss(parallel, pair.to(compute.device), chosen, rng)

            losses = train(network, loss, chosen, compute, checkpoints, workers=sharing)
        return Fit(chosen, weights_of(network), losses)

    def denoise_slices(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        slices: Sequence[int],
    ) -> Iterator[DenoisedSlice]:
        with self.sampler(scan, model, settings, runtime) as sampler:
            yield from sampler.workers.map(sampler.denoise, slices)

    @contextmanager
    def sampler(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        shards: Iterable[DenoisedSlice] | None = None,
    ) -> Iterator[MatchedSampler]:
        with computing(runtime) as compute, torch_workers(compute.device, _MAX_WORKERS) as workers:
            build = partial(MatchedNetwork, settings, compute)
            network = trained_network(build, model, compute.device)
            yield MatchedSampler(scan, network, settings, compute.device, workers, shards or ())

    def notes(
        self, scan: PreparedScan, settings: ResolvedSettings, stopping_steps: np.ndarray
    ) -> list[str]:
        stack = scan.stack
        if stack.scan.gradients is None:
            return [
                "There is no gradient table, so the volumes were treated as repeats of one "
                "image. Use the result only if they are. Otherwise give the bval and bvec files."
            ]
        used = np.concatenate([shell.volumes for shell in usable_shells(stack)])
        if len(left := np.setdiff1d(stack.volumes, used)):
            return [
                f"No noise was removed from {name_volumes(left, stack.scan.gradients.b0)}, "
                f"because this method needs two b = 0 volumes, and {MIN_DIRECTIONS} directions in "
                "a shell. The result can be used, but is noisier there. Try the default method."
            ]
        return []


def _draw_crop(scans: list[Partners], crops: Crops, rng: np.random.Generator) -> np.ndarray:
    """A mirrored crop of one volume, with its partner and context."""
    scan, index, window = crops.draw(rng)
    partners = scans[scan]
    images = partners.stack.read(index, partners.volumes)[:, *window]
    crop = partners.match(images, rng.integers(len(images), size=1))
    return np.flip(crop, tuple(axis for axis in (2, 3) if rng.random() < 0.5))

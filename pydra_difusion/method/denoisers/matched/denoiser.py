"""`matched` as a denoiser."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from pydra_difusion.method.denoiser import DenoisedVolume, Fit, Loader, ProbedDenoiser
from pydra_difusion.method.denoisers.matched.estimates import MatchedEstimates
from pydra_difusion.method.denoisers.matched.harmonics import FEWEST_DIRECTIONS
from pydra_difusion.method.denoisers.matched.network import MatchedNetwork
from pydra_difusion.method.denoisers.matched.pairs import MatchedPairs
from pydra_difusion.method.denoisers.matched.partners import Partners, usable_shells
from pydra_difusion.method.denoisers.matched.sampling import MatchedSampler
from pydra_difusion.method.denoisers.slicewise import DenoisedSlice, SlicewiseDenoiser
from pydra_difusion.method.diffusion.fusion import fusion_loss
from pydra_difusion.method.model import Model
from pydra_difusion.method.networks.weights import new_network, trained_network, weights_of
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.training.checkpoint import Checkpoints
from pydra_difusion.method.training.device import computing
from pydra_difusion.method.training.loop import train
from pydra_difusion.settings import ResolvedSettings, Runtime, Settings

_FEWEST_VOXELS = 100


class Matched(SlicewiseDenoiser, ProbedDenoiser):
    """Di-Fusion on pairs of a volume and its leave-one-out prediction.

    It needs no measure of the noise, so where that failed it is applied directly, and not probed.
    """

    def skip_reason(self, scan: PreparedScan) -> str | None:
        stack, shells = scan.stack, usable_shells(scan.stack)
        if len(stack.weighted_volumes) and not any(shell.order for shell in shells):
            return (
                f"this method needs a shell of {FEWEST_DIRECTIONS} known directions, and the "
                "default method does not"
            )
        if not shells:
            return "it has fewer than two volumes of measurements"
        if stack.tissue.sum() < _FEWEST_VOXELS:
            return "it has too few voxels of tissue to learn from"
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
            pairs = MatchedPairs((load() for load in scans), settings)
            build = partial(MatchedNetwork, settings, compute)
            network = new_network(build, settings.seed, compute.device)
            loss = partial(fusion_loss, network, pairs, settings, compute.device)
            losses = train(network, loss, settings, compute, checkpoints)
        return Fit(settings, weights_of(network), losses)

    def sample_slices(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        shard: slice,
    ) -> Iterator[DenoisedSlice]:
        with _sampler(scan, model, settings, runtime) as sampler:
            volumes = sampler.partners.volumes
            wanted = np.arange(len(volumes))[shard]
            for index in range(scan.stack.shape[0]) if len(wanted) else ():
                yield DenoisedSlice(volumes[wanted], *sampler.denoise(index, wanted))

    @contextmanager
    def sampler(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        shards: Iterable[DenoisedVolume] | None = None,
    ) -> Iterator[MatchedEstimates]:
        with _sampler(scan, model, settings, runtime) as sampler:
            yield MatchedEstimates(scan, sampler, shards)

    def notes(self, scan: PreparedScan) -> tuple[str, ...]:
        stack = scan.stack
        if stack.scan.gradients is None:
            return ("With no gradient table, the volumes were taken as repeats of one image.",)
        used = np.concatenate([shell.volumes for shell in usable_shells(stack)])
        if left := np.setdiff1d(stack.volumes, used).tolist():
            return (
                f"Volumes {left} (from 0) were passed through unchanged: a b0 needs a second one "
                f"to predict it, and a shell needs {FEWEST_DIRECTIONS} directions.",
            )
        return ()


@contextmanager
def _sampler(
    scan: PreparedScan, model: Model, settings: ResolvedSettings, runtime: Runtime
) -> Iterator[MatchedSampler]:
    with computing(runtime) as compute:
        network = trained_network(partial(MatchedNetwork, settings, compute), model, compute.device)
        yield MatchedSampler(Partners(scan.stack), network, settings, compute.device)

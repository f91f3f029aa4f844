"""Noisier2Noise (Moran et al. 2020): learn to map a noisier copy to the measurement."""

from torch import Tensor

from pydra_difusion.method.denoisers.baselines.base import OneNetwork
from pydra_difusion.method.denoisers.baselines.network import BaselineNetwork
from pydra_difusion.method.denoisers.images import Batch
from pydra_difusion.method.diffusion.fusion import per_image, white_noise

_MAX_PUBLISHED_SIGMA = 0.5


class Noisier2Noise(OneNetwork):
    """The small presets train as the original does; `published` follows the paper of Di-Fusion.

    The original adds the scan's own noise once more, z = y + n. The network goes half of the way
    to the clean image, so its step is doubled: 2 f(z) − z. Here that step is taken from y, which
    has half the noise. The paper adds white noise of any size, and takes one plain step.
    """

    def loss(self, network: BaselineNetwork, batch: Batch, progress: float) -> Tensor:
        y = batch.y
        sigma = batch.sigma
        if network.small:
            added = sigma * batch.noise()
        else:
            rng = batch.rngs[0]  # which a training batch shares
            sizes = rng.uniform(0, _MAX_PUBLISHED_SIGMA, len(y))
            added = per_image(sizes, y) * white_noise(y, rng)
        return network.mean_square(network(y + added, sigma) - y, sigma)

    def denoise(self, network: BaselineNetwork, batch: Batch) -> Tensor:
        out = network.averaged(batch.y, batch.sigma)
        return 2 * out - batch.y if network.small else out

"""The published sampler (Algorithm 2)."""

from torch import Tensor, nn

from pydra_difusion.method.denoisers.images import Batch
from pydra_difusion.method.denoisers.imagewise import Prediction
from pydra_difusion.method.diffusion.fusion import diffuse, draw_xi, run_walk
from pydra_difusion.method.diffusion.sampling import flip_average, sample
from pydra_difusion.settings import ResolvedSettings

RHO = (-0.93, -0.95)


def brain_coefficient(x: Tensor) -> Tensor:
    """b_x of each slice (Eq. 12): large where little of it is tissue."""
    counts = [(x > rho).sum((1, 2, 3)).clamp(min=1) for rho in RHO]
    return x[0].numel() / (2 * counts[0]) + x[0].numel() / (2 * counts[1])


def distance(x: Tensor, out: Tensor) -> Tensor:
    """d_x of each slice (Eq. 13), as a root mean square: the scale of the paper's CSNR values."""
    return (brain_coefficient(x) * (x - out).square().mean((1, 2, 3))).sqrt()


def sample_batch(network: nn.Module, settings: ResolvedSettings, batch: Batch) -> Prediction:
    """Run the reverse process on each image, until it lies further than csnr from x."""
    x = batch.y
    x_prime = batch.around[:, :1]
    xi = draw_xi(settings.xi, x, x_prime, batch.rngs)

    def stop(out: Tensor, rows: Tensor) -> Tensor:
        return distance(x[rows], out) > settings.csnr

    images, stopping_steps = sample(
        lambda x_t, t, _: flip_average(network, x_t, t, settings.flips).clamp(-1, 1),
        diffuse(x, x_prime, xi, settings.t_c, settings.fusion),
        run_walk(settings.t_c, settings.t_r, settings.p),
        stop if settings.adaptive_stop else None,
        settings.eta,
        xi,
        batch.rngs,
    )
    return Prediction(images, stopping_steps)

"""Drawing noise that is correlated as a scan's own is."""

import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.noise.model import REACH


def coloured_noise(
    autocorrelation: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator
) -> Tensor:
    """Noise of variance 1, correlated along its last two axes as the scan's is."""
    size = [max(n, 2 * REACH + 1) for n in shape[-2:]]
    kernel = np.pad(autocorrelation, [(0, n - len(autocorrelation)) for n in size])
    power = np.fft.fft2(np.roll(kernel, -REACH, (0, 1))).real.clip(0)
    gain = torch.from_numpy(np.sqrt(power / power.mean())[:, : size[1] // 2 + 1]).float()
    white = torch.from_numpy(rng.standard_normal((*shape[:-2], *size), np.float32))
    return torch.fft.irfft2(torch.fft.rfft2(white) * gain, size)[..., : shape[-2], : shape[-1]]


def across_slices(own: Tensor, around: Tensor, correlation: float) -> Tensor:
    """Independent noise of the slices below and above, made to share `correlation` with `own`.

    All are (batch, channel, row, column). `around` has the leading channels of the slice below,
    then those of the slice above. The correlation falls with distance as a Gaussian's does.
    """
    if not correlation:
        return around
    near, far = correlation, correlation**4
    _, lower, upper = np.linalg.cholesky([[1, near, near], [near, 1, far], [near, far, 1]])
    below, above = around.chunk(2, 1)
    middle = own[:, : below.shape[1]]
    return torch.cat(
        [
            lower[0] * middle + lower[1] * below,
            upper[0] * middle + upper[1] * below + upper[2] * above,
        ],
        1,
    )

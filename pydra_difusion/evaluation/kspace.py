"""The paper's simulation: noisy multi-coil repeats of one clean image."""

import numpy as np

COILS = 4


def coil_sensitivities(shape: tuple[int, ...], coils: int) -> np.ndarray:
    """(coil, x, y) complex maps of a ring of coils, whose root sum of squares is 1."""
    x, y = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape[:2]), indexing="ij")
    offset = x + 1j * y - 1.5 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    return 1 / offset / np.linalg.norm(1 / offset, axis=0)


def kspace_repeats(
    clean: np.ndarray, level: float, repeats: int, coils: int = COILS, seed: int = 0
) -> np.ndarray:
    """(x, y, z, repeat) images, each reconstructed by root sum of squares from noisy k-space.

    `level` is the σ of the real and the imaginary noise of each coil, over the image's maximum.
    """
    rng = np.random.default_rng(seed)
    sigma = level * abs(clean).max()
    maps = coil_sensitivities(clean.shape, coils)
    out = np.empty((*clean.shape, repeats), np.float32, order="F")
    for z in range(clean.shape[2]):
        kspace = np.fft.fft2(maps * clean[:, :, z], norm="ortho")
        real, imaginary = rng.normal(0, sigma, (2, repeats, *kspace.shape))
        images = np.fft.ifft2(kspace + real + 1j * imaginary, norm="ortho")
        out[:, :, z] = np.moveaxis(np.linalg.norm(images, axis=1), 0, -1)
    return out

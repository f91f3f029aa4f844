"""Directional contrast: how a voxel's signal differs between the directions of one shell."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage


def contrast_of(values: np.ndarray, shells: Sequence[np.ndarray]) -> np.ndarray:
    """(volume, ...) `values` less the mean of their shell, and 0 for the b0s."""
    contrast = np.zeros_like(values)
    for shell in shells:
        contrast[shell] = values[shell] - values[shell].mean(0)
    return contrast


def anisotropic_mask(
    slices: np.ndarray, tissue: np.ndarray, shells: Sequence[np.ndarray]
) -> np.ndarray:
    """The third of the tissue with most contrast, in (slice, volume, row, column) images.

    Each voxel is judged by a ring of others two away, so that its own noise has no say.
    """
    energy = np.stack([(contrast_of(y, shells) ** 2).sum(0) for y in slices]) * tissue
    ring = np.pad(np.zeros((1, 3, 3)), ((0, 0), (1, 1), (1, 1)), constant_values=1)
    around = ndimage.correlate(energy, ring, mode="constant")
    return tissue & (around >= np.quantile(around[tissue], 2 / 3))

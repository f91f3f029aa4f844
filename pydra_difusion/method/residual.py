"""Whether what was removed can have been noise. Arrays are (voxel, volume), in its units."""

import numpy as np
from scipy import ndimage

_MOST_VOLUMES = 40


def at_voxels(images: np.ndarray, where: np.ndarray) -> np.ndarray:
    """The (voxel, volume) values of (slice, volume, row, column) `images`."""
    return np.moveaxis(images, 1, -1)[where]


def predictable(raw: np.ndarray, residual: np.ndarray, where: np.ndarray) -> np.ndarray:
    """The variance of each volume's `residual` that the other volumes of `raw` predict.

    Their noise is their own, so they cannot predict this volume's: whatever they do predict is
    signal. The regression is fitted on half of the voxels and scored on the other half. `raw` is
    (slice, volume, row, column), and `residual` is of the voxels `where`.
    """
    count = raw.shape[1]
    chosen = np.unique(np.linspace(0, count - 1, _MOST_VOLUMES).round().astype(int))
    images = raw[:, chosen]
    detail = images - ndimage.gaussian_filter(images, (0, 0, 1.5, 1.5), truncate=2)
    features = at_voxels(np.concatenate([images, detail], 1), where).astype(float)
    features -= features.mean(0)
    mean = residual.mean(0, float)
    second = np.nonzero(where)[1] // 4 % 2 == 1  # bands of rows, so that the halves share no noise
    halves = ((features[half], residual[half] - mean) for half in (~second, second))
    grams, products = zip(*((f.T @ f, f.T @ t) for f, t in halves), strict=True)
    explained = np.zeros(count)
    for volume in range(count):
        others = np.flatnonzero(np.tile(chosen != volume, 2))
        block = np.ix_(others, others)
        first_fit, second_fit = (
            np.linalg.solve(gram[block] + np.eye(len(others)), product[others, volume])
            for gram, product in zip(grams, products, strict=True)
        )
        # The two fits' errors are independent, so their product holds only what is really there.
        explained[volume] = first_fit @ (grams[0] + grams[1])[block] @ second_fit
    return explained / len(residual)

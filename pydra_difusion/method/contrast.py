"""Directional contrast: how a voxel's signal varies within each shell."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

_UNDONE = 0.6
_MOST_GAIN = 1.1  # beyond this the estimate is more likely wrong than the network


def contrast_projector(shells: Sequence[np.ndarray], volumes: int) -> np.ndarray:
    """The (volume, volume) matrix that takes each shell's mean from it, and drops the b0s."""
    projector = np.zeros((volumes, volumes), np.float32)
    for shell in shells:
        projector[np.ix_(shell, shell)] = np.eye(len(shell)) - 1 / len(shell)
    return projector


def fibrous(y: np.ndarray, tissue: np.ndarray, projector: np.ndarray) -> np.ndarray:
    """The third of `tissue` with most contrast in `y` (slice, volume, row, column).

    Each voxel is judged by a ring of others two away, so that its own noise has no say.
    """
    energy = np.stack([(np.tensordot(projector, each, 1) ** 2).sum(0) for each in y]) * tissue
    ring = np.pad(np.zeros((1, 3, 3)), ((0, 0), (1, 1), (1, 1)), constant_values=1)
    around = ndimage.correlate(energy, ring, mode="constant")
    return tissue & (around >= np.quantile(around[tissue], 2 / 3))


def stein_correction(
    y: np.ndarray, out: np.ndarray, n: np.ndarray, response: np.ndarray, projector: np.ndarray
) -> tuple[float, np.ndarray]:
    """The gain that undoes the shrinking of contrast in `out`, and a projector on what it is for.

    All are (voxel, volume) in units of the noise. `response` is the change in `out` per unit of
    the probing noise `n`. By Stein's lemma it tells how much of ⟨out, y⟩ is noise, not signal.
    Only patterns that hold more signal than noise count, so a small error in σ matters little.

    Not all of the shrinkage is undone. The added error grows with the square of the correction, and
    the estimate runs high on real scans, where it takes pulsation and motion for signal.
    """
    contrast = (y @ projector).astype(float)
    variance, patterns = np.linalg.eigh(contrast.T @ contrast / len(y))
    strong = variance > 2 * (1 + np.sqrt(len(projector) / len(y))) ** 2
    patterns = patterns[:, strong]
    signal = len(y) * (variance[strong] - 1).sum()
    kept = ((out @ patterns) * (y @ patterns) - (response @ patterns) * (n @ patterns)).sum()
    gain = float(np.clip(1 + _UNDONE * (signal / kept - 1), 1, _MOST_GAIN)) if kept > 0 else 1.0
    return gain, patterns @ patterns.T

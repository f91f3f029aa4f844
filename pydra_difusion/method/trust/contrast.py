"""Undoing the shrinkage of directional contrast, which any estimator of least error causes."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.method.trust.probe import NOISE_STEP, Probe

# The added error grows with the square of the correction, and the estimate runs high on real scans,
# where it takes pulsation and motion for signal. Tuned on the real repeat and on phantoms.
_UNDONE = 0.6
_MOST_GAIN = 1.1  # beyond this the estimate is more likely wrong than the network


def contrast_gain(probe: Probe, stack: Stack) -> tuple[float, np.ndarray]:
    """The gain, and the (pattern, volume) patterns of contrast that it is for.

    By Stein's lemma, the answer to added noise tells how much of ⟨out, y⟩ is noise, not signal.
    Only patterns that hold more signal than noise count, so a small error in σ matters little.
    """
    projector = contrast_projector(stack.shells, len(stack.volumes))
    where = anisotropic_mask(probe.y, probe.tissue, projector)[probe.tissue]
    y, out = (probe.samples(images)[:, where] for images in (probe.y, probe.out))
    noise, response = probe.noise[:, where], (probe.out_with_noise[:, where] - out) / NOISE_STEP
    volumes, voxels = y.shape
    contrast = (projector @ y).astype(float)
    variance, vectors = np.linalg.eigh(contrast @ contrast.T / voxels)
    strong = variance > 2 * (1 + np.sqrt(volumes / voxels)) ** 2
    patterns = vectors[:, strong].T
    signal = voxels * (variance[strong] - 1).sum()
    kept = ((patterns @ out) * (patterns @ y) - (patterns @ response) * (patterns @ noise)).sum()
    gain = float(np.clip(1 + _UNDONE * (signal / kept - 1), 1, _MOST_GAIN)) if kept > 0 else 1.0
    return gain, patterns.astype(np.float32)


def contrast_projector(shells: Sequence[np.ndarray], volumes: int) -> np.ndarray:
    """The (volume, volume) matrix that takes each shell's mean from it, and drops the b0s."""
    projector = np.zeros((volumes, volumes), np.float32)
    for shell in shells:
        projector[np.ix_(shell, shell)] = np.eye(len(shell)) - 1 / len(shell)
    return projector


def anisotropic_mask(slices: np.ndarray, tissue: np.ndarray, projector: np.ndarray) -> np.ndarray:
    """The third of the tissue with most contrast, in (slice, volume, row, column) images.

    Each voxel is judged by a ring of others two away, so that its own noise has no say.
    """
    energy = np.stack([(np.tensordot(projector, y, 1) ** 2).sum(0) for y in slices]) * tissue
    ring = np.pad(np.zeros((1, 3, 3)), ((0, 0), (1, 1), (1, 1)), constant_values=1)
    around = ndimage.correlate(energy, ring, mode="constant")
    return tissue & (around >= np.quantile(around[tissue], 2 / 3))

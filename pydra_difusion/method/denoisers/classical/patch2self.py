"""Patch2Self and its variants: each volume regressed on the others of its kind."""

import warnings
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pydra_difusion.method.denoisers.classical.base import ClassicalDenoiser
from pydra_difusion.scan.gradients import Gradients


class Patch2Self(ClassicalDenoiser):
    """DIPY's version 1, one kind of volume at a time.

    Version 3 corrupts the last volumes and draws from the global generator. Version 1 is exact
    but centres its input in place, so each volume's mean is put back.
    """

    regressor = "ols"

    def denoise(
        self,
        data: np.ndarray,
        table: Gradients | None,
        threads: int = 1,
        focus: np.ndarray | None = None,
    ) -> np.ndarray:
        out = data.copy()
        for kind in (table.b0, table.weighted) if table else (np.ones(data.shape[3], bool),):
            if kind.sum() > 1:
                volumes = data[..., kind].astype(float)
                mean = volumes.mean((0, 1, 2))
                out[..., kind] = self.regress(volumes - mean) + mean
        return out

    def regress(self, volumes: np.ndarray) -> np.ndarray:
        """The prediction of each of the centred (x, y, z, volume) `volumes`."""
        from dipy.denoise.patch2self import patch2self

        count = volumes[..., 0].size
        bvals = np.full(volumes.shape[3], 1000)
        # At radius 0 any shape will do; this one has no axis of 1 for DIPY to squeeze.
        block = np.resize(volumes, (-(-count // 4), 2, 2, len(bvals)))
        fitted = patch2self(block, bvals, model=self.regressor, version=1, shift_intensity=False)
        return fitted.reshape(-1, len(bvals))[:count].reshape(volumes.shape)


class Ridge(Patch2Self):
    """With DIPY's ridge penalty."""

    regressor = "ridge"


class Lasso(Patch2Self):
    """With DIPY's lasso penalty, and its limit of 50 rounds, which ends short of convergence."""

    regressor = "lasso"

    def regress(self, volumes: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Objective did not converge")
            return super().regress(volumes)


class RadiusOne(Patch2Self):
    """On 3×3×3 patches. One inverse serves all volumes, where DIPY would solve for each."""

    def regress(self, volumes: np.ndarray) -> np.ndarray:
        gram = np.zeros((27 * volumes.shape[3],) * 2)
        for patches in _patches(volumes):
            gram += patches.T @ patches
        weights = leave_one_out_weights(gram, 27)
        planes = [(patches @ weights).reshape(volumes.shape[1:]) for patches in _patches(volumes)]
        return np.stack(planes)


class Sketched(Patch2Self):
    """Patch2Self2: the regression is fitted to a coreset of voxels, drawn by their leverage."""

    coreset = 50_000

    def regress(self, volumes: np.ndarray) -> np.ndarray:
        voxels = sketch = volumes.reshape(-1, volumes.shape[3])
        if len(voxels) > self.coreset and voxels.any():
            leverage = ((voxels @ np.linalg.pinv(voxels.T @ voxels)) * voxels).sum(1).clip(0)
            chance = leverage / leverage.sum()
            drawn = np.random.default_rng(0).choice(len(voxels), self.coreset, p=chance)
            sketch = voxels[drawn] / np.sqrt(chance[drawn, None])
        return volumes @ leave_one_out_weights(sketch.T @ sketch, 1)


def leave_one_out_weights(gram: np.ndarray, patch: int) -> np.ndarray:
    """The (feature, volume) least-squares weights of each patch's centre on the other volumes.

    `gram` is that of the features, of which each volume has `patch` in a row.
    """
    jitter = 1e-10 * gram.diagonal().mean() or 1  # for volumes that are empty, or copies
    precision = np.linalg.inv(gram + jitter * np.eye(len(gram)))
    centre = patch // 2
    weights = np.zeros((len(gram), len(gram) // patch))
    for volume in range(weights.shape[1]):
        own = slice(volume * patch, (volume + 1) * patch)
        weights[:, volume] = -np.linalg.solve(precision[own, own], precision[own])[centre]
        weights[own, volume] = 0
    return weights


def _patches(volumes: np.ndarray) -> Iterator[np.ndarray]:
    """The (voxel, feature) patches of one plane after another."""
    padded = np.pad(volumes, [(1, 1)] * 3 + [(0, 0)])
    for plane in sliding_window_view(padded, (3, 3, 3), (0, 1, 2)):
        yield plane.reshape(-1, 27 * volumes.shape[3])

"""Constrained spherical deconvolution (Tournier et al. 2007) of many voxels at once.

It gives what DIPY's model gives, which fits one voxel at a time in Python.
"""

import numpy as np
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel, response_from_mask_ssst

from pydra_difusion.evaluation.acquisition import Acquisition, positive
from pydra_difusion.method.least_squares import solve_positive
from pydra_difusion.support.machine import numpy_workers

_VALUES_PER_BATCH = 2**20  # of its matrices
_INITIAL_HARMONICS = 15  # those up to order 4, from which the first constraints are taken
_RIDGE = 1e-5  # for more harmonics than directions


class Deconvolution:
    """CSD of some `volumes`, with the response of the (voxel, volume) signals `single_fibre`.

    Directions are in scanner axes, or without `world` in the image's.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        single_fibre: np.ndarray,
        volumes: np.ndarray,
        order: int,
        world: bool = True,
    ) -> None:
        gtab = acquisition.gtab(volumes, world)
        signals = positive(single_fibre[:, volumes])[:, None, None]
        response, _ = response_from_mask_ssst(gtab, signals, np.ones(signals.shape[:3]))
        self.model = ConstrainedSphericalDeconvModel(gtab, response, sh_order_max=order)
        self.weighted = volumes[~gtab.b0s_mask]
        #: The model works on signals divided by this, as its response is.
        self.scale = abs(single_fibre[:, volumes]).mean(dtype=float) or 1
        # The outer products of the constraints are harmonics of twice the order, so of low rank.
        sphere = self.model.B_reg
        products = (sphere[:, :, None] * sphere[:, None]).reshape(len(sphere), -1)
        left, singular, right = np.linalg.svd(products, full_matrices=False)
        kept = singular > 1e-12 * singular[0]
        self._left = left[:, kept] * singular[kept]
        self._right = right[kept]

    def fit(self, signals: np.ndarray, threads: int = 1) -> np.ndarray:
        """The (voxel, harmonic) fibre ODFs of (voxel, volume) `signals` of the whole series."""
        weighted = (signals[:, self.weighted] / self.scale).astype(float)
        batches = np.array_split(
            weighted, len(weighted) * self._right.shape[1] // _VALUES_PER_BATCH + 1
        )
        with numpy_workers(threads) as workers:
            return np.concatenate(list(workers.map(self._fit_batch, batches)))

    def _fit_batch(self, signals: np.ndarray) -> np.ndarray:
        convolution = self.model.B_dwi * self.model.R.diagonal()
        sphere = self.model.B_reg
        size = sphere.shape[1]
        normal = convolution.T @ convolution
        if np.linalg.matrix_rank(convolution) < size:
            normal += _RIDGE * np.eye(size)
        projected = signals @ convolution
        odfs = np.linalg.solve(normal, projected.T).T
        threshold = self.model.tau * sphere[0, 0] * odfs[:, :1]
        penalised = odfs[:, :_INITIAL_HARMONICS] @ sphere[:, :_INITIAL_HARMONICS].T < threshold
        penalised |= ~penalised.any(1, keepdims=True) & (odfs @ sphere.T < threshold)

        # Each iteration pulls the small lobes to zero, until a voxel's set of them stays the same.
        active = np.flatnonzero(penalised.any(1))
        for _ in range(self.model.convergence):
            if not len(active):
                break
            before = penalised[active]
            penalties = self._right.T @ (before.astype(float) @ self._left).T
            matrices = penalties.reshape(size, size, -1)
            matrices += normal[..., None]
            odfs[active] = solve_positive(matrices, projected[active].T.copy()).T
            penalised[active] = odfs[active] @ sphere.T < threshold[active]
            active = active[(before != penalised[active]).any(1)]
        return odfs

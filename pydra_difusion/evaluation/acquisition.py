"""A scan's geometry and gradients, in the forms that DIPY's models take."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import attrs
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel, response_from_mask_ssst
from dipy.reconst.dti import TensorFit, TensorModel, eig_from_lo_tri

from pydra_difusion.scan.gradients import Gradients, fsl_to_voxel, fsl_to_world
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.machine import limited_threads, working

TENSOR_DIRECTIONS = 6
_MAX_SH_ORDER = 8
_VOXELS_PER_BATCH = 8192


@attrs.frozen(eq=False)
class Acquisition:
    """What every arm of an evaluation shares with the raw scan."""

    affine: np.ndarray
    gradients: Gradients | None
    threads: int = 1  # among which a fit is shared

    @property
    def voxel_size(self) -> np.ndarray:
        """In millimetres; 1 where the header gives none."""
        size = np.linalg.norm(self.affine[:3, :3], axis=0)
        return np.where((size > 0) & np.isfinite(size), size, 1)

    @property
    def table(self) -> Gradients:
        """The gradients, if a diffusion model can be fitted with them."""
        table = self.gradients
        if table is None or table.bvecs is None:
            raise UnavailableError("The scan has no gradient table.")
        if not table.b0.any():
            raise UnavailableError("The scan has no b0 volume.")
        if not abs(np.linalg.det(self.affine)) > 0:
            raise UnavailableError("The image's header gives it no orientation.")
        if (count := count_directions(table.bvecs[table.weighted])) < TENSOR_DIRECTIONS:
            raise UnavailableError(f"The scan has {count} directions, and a tensor needs six.")
        return table

    @property
    def weighted_or_all(self) -> Any:
        """An index of the weighted volumes, or of all if the scan tells of none."""
        table = self.gradients
        return table.weighted if table and table.weighted.any() else slice(None)

    @property
    def main_shell(self) -> np.ndarray:
        """The volumes of the shell with most directions; of equals, the highest."""
        return max(reversed(self.table.shells), key=len)

    @property
    def tensor_volumes(self) -> np.ndarray:
        """The b0s and the lowest shells that determine a tensor, where that model holds best."""
        table, chosen = self.table, np.zeros(0, int)
        assert table.bvecs is not None
        for shell in table.shells:
            if (
                count_directions(table.bvecs[chosen]) < TENSOR_DIRECTIONS
                or table.bvals[shell].max() <= 1300
            ):
                chosen = np.r_[chosen, shell]
        return self.with_b0(chosen)

    def with_b0(self, volumes: np.ndarray) -> np.ndarray:
        """`volumes` and every b0, in order."""
        return np.union1d(np.flatnonzero(self.table.b0), volumes)

    def select(self, volumes: np.ndarray) -> Self:
        """The acquisition of some of the volumes."""
        return attrs.evolve(self, gradients=self.table.select(volumes))

    def gtab(self, volumes: np.ndarray, world: bool = True) -> GradientTable:
        """DIPY's table of `volumes`, with directions in scanner axes or in the image's."""
        table = self.table.select(volumes)
        assert table.bvecs is not None
        bvecs = table.bvecs @ (fsl_to_world if world else fsl_to_voxel)(self.affine).T
        return gradient_table(np.where(table.b0, 0, table.bvals), bvecs=bvecs, b0_threshold=0)

    def fit_tensor(self, signals: np.ndarray, volumes: np.ndarray | None = None) -> TensorFit:
        """DIPY's tensor fit of (voxel, volume) `signals`, in scanner axes."""
        volumes = self.tensor_volumes if volumes is None else volumes
        model = TensorModel(self.gtab(volumes))
        fit = partial(_tensor_parameters, model.design_matrix)
        return TensorFit(model, self.in_batches(fit, positive(signals[:, volumes])))

    def in_batches(self, fit: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        """`fit` of each voxel's row, in batches that stay in a core's cache."""
        if len(rows) <= _VOXELS_PER_BATCH:
            return fit(rows)
        batches = np.array_split(rows, len(rows) // _VOXELS_PER_BATCH + 1)
        with limited_threads(1), working(self.threads) as workers:
            return np.concatenate(list(workers.map(fit, batches)))

    def order(self, volumes: np.ndarray, most: int = _MAX_SH_ORDER) -> int:
        """The highest order of spherical harmonics that the directions of `volumes` determine."""
        table = self.table.select(volumes)
        assert table.bvecs is not None
        count = count_directions(table.bvecs[table.weighted])
        return max(n for n in range(0, most + 1, 2) if (n + 1) * (n + 2) // 2 <= max(count, 1))

    def csd_model(
        self, single_fibre: np.ndarray, volumes: np.ndarray, order: int, world: bool = True
    ) -> ConstrainedSphericalDeconvModel:
        """CSD of `volumes`, with the response of the (voxel, volume) signals `single_fibre`."""
        gtab, signals = self.gtab(volumes, world), positive(single_fibre[:, volumes])[:, None, None]
        response, _ = response_from_mask_ssst(gtab, signals, np.ones(signals.shape[:3]))
        return ConstrainedSphericalDeconvModel(gtab, response, sh_order_max=order)


def weighted_least_squares(design: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """DIPY's WLS fit, by the normal equations. Its own takes a pseudo-inverse in every voxel."""
    # In an orthonormal basis of the design's columns, the equations are well conditioned.
    basis, sizes, axes = np.linalg.svd(design, full_matrices=False)
    rank = int((sizes > 1e-12 * sizes[0]).sum())
    basis, logs = basis[:, :rank], np.log(signals)
    weights = np.exp(2 * logs @ basis @ basis.T)
    normal = weights @ (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    found = np.linalg.solve(normal.reshape(-1, rank, rank), ((weights * logs) @ basis)[..., None])
    return found[..., 0] / sizes[:rank] @ axes[:rank]


def _tensor_parameters(design: np.ndarray, signals: np.ndarray) -> np.ndarray:
    tensors = weighted_least_squares(design, signals)
    return eig_from_lo_tri(tensors, min_diffusivity=1e-6 / -design.min())


def count_directions(bvecs: np.ndarray) -> int:
    """How many differ, taking opposite vectors and repeats within two degrees as one."""
    alike = abs(bvecs @ bvecs.T) > np.cos(np.radians(2))
    return int((~np.tril(alike, -1).any(1)).sum())


def positive(signals: np.ndarray) -> np.ndarray:
    """`signals` in units of their mean and above zero, since DIPY's floor is an absolute one."""
    return (signals / (abs(signals).mean(dtype=float) or 1)).astype(float).clip(1e-3)

"""A scan's geometry and gradients, in the forms that DIPY's models take."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.reconst.dti import TensorFit, TensorModel
from nibabel.affines import voxel_sizes

from pydra_difusion.method.eigensystem import eigensystem
from pydra_difusion.method.least_squares import weighted_least_squares
from pydra_difusion.scan.gradients import Gradients, fsl_to_voxel, fsl_to_world
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.machine import numpy_workers

TENSOR_DIRECTIONS = 6
_MAX_TENSOR_B = 1300  # s/mm², above which the tensor model holds less well
_MAX_SH_ORDER = 8
_VOXELS_PER_BATCH = 4096
_LOWER_TRIANGLE = [[0, 1, 3], [1, 2, 4], [3, 4, 5]]  # where DIPY has each element of a tensor


@attrs.frozen(eq=False)
class Acquisition:
    """The affine and the gradient table, which all arms of an evaluation share."""

    affine: np.ndarray
    gradients: Gradients | None
    threads: int = 1  # among which a fit is shared
    slice_axis: int = 2

    @property
    def voxel_size(self) -> np.ndarray:
        """The voxel size in millimetres; 1 where the header gives none."""
        size = voxel_sizes(self.affine)
        return np.where((size > 0) & np.isfinite(size), size, 1)

    @property
    def mean_voxel_size(self) -> float:
        """The side of a cube as large as a voxel, in millimetres."""
        return float(np.cbrt(self.voxel_size.prod()))

    @cached_property
    def table(self) -> Gradients:
        """The gradient table. It raises `UnavailableError` if no tensor can be fitted with it."""
        table = self.gradients
        if table is None or table.bvecs is None:
            raise UnavailableError("The scan has no gradient table.")
        if not table.b0.any():
            raise UnavailableError("The scan has no b0 volume.")
        if not abs(np.linalg.det(self.affine)) > 0:
            raise UnavailableError("The image's header gives it no orientation.")
        if (count := _count_directions(table)) < TENSOR_DIRECTIONS:
            raise UnavailableError(f"The scan has {count} directions, and a tensor needs six.")
        return table

    @property
    def weighted_or_all(self) -> Any:
        """An index of the weighted volumes, or of all if none is known to be weighted."""
        table = self.gradients
        return table.weighted if table and table.weighted.any() else slice(None)

    @property
    def main_shell(self) -> np.ndarray:
        """The volumes of the shell on which models are cross-validated and tracked."""
        return main_shell(self.table)

    @property
    def tensor_volumes(self) -> np.ndarray:
        """The b0s and the lowest shells that determine a tensor, where that model holds best."""
        chosen = np.zeros(0, int)
        for shell in self.table.shells:
            is_low = self.table.bvals[shell].max() <= _MAX_TENSOR_B
            if is_low or self.directions(chosen) < TENSOR_DIRECTIONS:
                chosen = np.r_[chosen, shell]
        return self.with_b0(chosen)

    def directions(self, volumes: np.ndarray) -> int:
        """Count the distinct gradient directions of some `volumes`."""
        return _count_directions(self.table.select(volumes))

    def with_b0(self, volumes: np.ndarray) -> np.ndarray:
        """Add every b0 to `volumes`, in order."""
        return np.union1d(np.flatnonzero(self.table.b0), volumes)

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
        """Apply `fit` to (voxel, volume) `rows`, in batches that stay in a core's cache."""
        if len(rows) <= _VOXELS_PER_BATCH:
            return fit(rows)
        batches = np.array_split(rows, len(rows) // _VOXELS_PER_BATCH + 1)
        with numpy_workers(self.threads) as workers:
            return np.concatenate(list(workers.map(fit, batches)))

    def order(self, volumes: np.ndarray, max_order: int = _MAX_SH_ORDER) -> int:
        """The highest order of spherical harmonics that the directions of `volumes` determine."""
        count = max(self.directions(volumes), 1)
        return max(n for n in range(0, max_order + 1, 2) if (n + 1) * (n + 2) // 2 <= count)


def _tensor_parameters(design: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """The (voxel, 12) eigenvalues and eigenvectors, as DIPY's `TensorFit` takes them."""
    elements = weighted_least_squares(design, signals).T
    values, vectors = eigensystem(elements[_LOWER_TRIANGLE, :])
    min_diffusivity = 1e-6 / -design.min()
    return np.vstack([values.clip(min_diffusivity), *vectors.swapaxes(0, 1)]).T


def _count_directions(table: Gradients) -> int:
    """Count a table's directions, taking antipodes and repeats within two degrees as one."""
    assert table.bvecs is not None
    bvecs = table.bvecs[table.weighted]
    is_same = abs(bvecs @ bvecs.T) > np.cos(np.radians(2))
    return int((~np.tril(is_same, -1).any(1)).sum())


def main_shell(table: Gradients) -> np.ndarray:
    """The volumes of the shell with most directions; of equals, the highest."""
    return max(reversed(table.shells), key=len)


def unmask(values: np.ndarray, mask: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """Put (voxel, ...) `values` back on the grid of their `mask`, with zeros outside it."""
    image: np.ndarray = np.zeros(mask.shape + values.shape[1:], dtype)
    image[mask] = values
    return image


def positive(signals: np.ndarray) -> np.ndarray:
    """Scale `signals` to a mean of 1 and clip them above 0, since DIPY's floor is absolute."""
    scaled = np.divide(signals, abs(signals).mean(dtype=float) or 1, dtype=float)
    return scaled.clip(1e-3, out=scaled)

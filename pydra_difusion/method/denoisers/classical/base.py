"""What the classical denoisers share: they learn nothing, and take the whole series at once."""

from collections.abc import Iterator, Sequence

import numpy as np

from pydra_difusion.method.denoiser import DenoisedSlice, Denoiser
from pydra_difusion.method.model import Model
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.settings import ResolvedSettings, Runtime
from pydra_difusion.support.machine import limited_threads


class ClassicalDenoiser(Denoiser):
    """A denoiser of the series as it was stored."""

    def denoise(
        self,
        data: np.ndarray,
        table: Gradients | None,
        threads: int = 1,
        focus: np.ndarray | None = None,
    ) -> np.ndarray:
        """Denoise finite (x, y, slice, volume) `data`. Only the voxels of `focus` need be right."""
        raise NotImplementedError

    def configured(self, scan: PreparedScan, settings: ResolvedSettings) -> "ClassicalDenoiser":
        """This denoiser, with the options that `settings` give it for `scan`."""
        return self

    def denoise_slices(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        slices: Sequence[int],
    ) -> Iterator[DenoisedSlice]:
        stack = scan.stack
        table = stack.scan.gradients and stack.scan.gradients.select(stack.volumes)
        data = np.stack([stack.read(index) for index in range(stack.shape[0])], 1).T
        with limited_threads(runtime.threads) as threads:
            out = self.configured(scan, settings).denoise(data, table, threads).T
        for index in slices:
            yield DenoisedSlice(index, stack.volumes, out[:, index])

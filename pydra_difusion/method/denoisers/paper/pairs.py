"""Training pairs from consecutive volumes."""

from collections.abc import Iterable

import numpy as np
import torch

from pydra_difusion.method.diffusion.fusion import Pair
from pydra_difusion.method.prepare.crops import Crops
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.settings import ResolvedSettings


def paired_volumes(stack: Stack) -> np.ndarray:
    """The weighted volumes; or all of them, as repeats, where none is known to be weighted."""
    return stack.weighted_volumes if len(stack.weighted_volumes) else stack.volumes


class PaperPairs:
    """Batches of slices, or crops of them, from consecutive volumes."""

    def __init__(self, scans: Iterable[PreparedScan], settings: ResolvedSettings) -> None:
        self.batch = settings.batch
        self.scans = [(scan.unit_range, paired_volumes(scan.stack)) for scan in scans]
        tissues = [unit.stack.tissue for unit, _ in self.scans]
        self.crops = Crops(tissues, settings.crop, settings.recipe.uniform_slices)

    def draw(self, rng: np.random.Generator) -> Pair:
        """A fresh batch."""
        crops = []
        for _ in range(self.batch):
            scan, index, window = self.crops.draw(rng)
            unit, volumes = self.scans[scan]
            j = rng.integers(len(volumes))
            pair = torch.from_numpy(unit.read(index, volumes[[j, j - 1]]))
            crop = pair.permute(1, 2, 0)[window]
            crops.append(crop.flip([axis for axis in (0, 1) if rng.random() < 0.5]))
        return Pair(*torch.stack(crops).permute(0, 3, 1, 2).chunk(2, 1))

    def leaked_noise(self, t: np.ndarray) -> np.ndarray:
        """None that is known: the published network learns all of F."""
        return np.zeros(len(t))

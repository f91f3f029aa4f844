"""Training pairs of a volume and its leave-one-out prediction."""

from collections.abc import Iterable

import numpy as np
import torch

from pydra_difusion.method.denoisers.matched.partners import CONTEXT, Partners
from pydra_difusion.method.diffusion.fusion import Pair
from pydra_difusion.method.prepare.crops import Crops
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.settings import ResolvedSettings


class MatchedPairs:
    """Batches of crops, each of one volume."""

    def __init__(self, scans: Iterable[PreparedScan], settings: ResolvedSettings) -> None:
        self.batch = settings.batch
        self.scans = [Partners(scan.stack) for scan in scans]
        self.crops = Crops([partners.stack.tissue for partners in self.scans], settings.crop)

    def draw(self, rng: np.random.Generator) -> Pair:
        """A fresh batch."""
        crops = []
        for _ in range(self.batch):
            scan, index, window = self.crops.draw(rng)
            volume = rng.integers(len(self.scans[scan].volumes), size=1)
            crop = np.concatenate(self.scans[scan].read(index, volume, window), 1)
            crops.append(np.flip(crop, tuple(axis for axis in (2, 3) if rng.random() < 0.5)))
        return Pair(*torch.from_numpy(np.concatenate(crops)).split([1, 1, CONTEXT], 1))

    def leaked_noise(self, t: np.ndarray) -> np.ndarray:
        """None: sampling asks the network only at T_c, where Fusion holds next to nothing of x."""
        return np.zeros(len(t))

"""What the published denoisers see: single images in [−1, 1], each with the σ of its noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.noise.synthesis import coloured_noise
from pydra_difusion.method.prepare.crops import Crops
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.method.training.device import upload
from pydra_difusion.settings import ResolvedSettings


class Batch(NamedTuple):
    """Images as (image, channel, row, column), with one autocorrelation and generator each."""

    y: Tensor
    sigma: Tensor
    around: Tensor  # the same pixels of the volumes before and after
    autocorrelations: list[np.ndarray]
    rngs: list[np.random.Generator]

    def noise(self) -> Tensor:
        """A fresh draw of variance 1, correlated as the scan's own noise is."""
        shape = tuple(self.y.shape[1:])
        pairs = zip(self.autocorrelations, self.rngs, strict=True)
        drawn = np.stack([coloured_noise(a, shape, rng) for a, rng in pairs])
        return upload(torch.from_numpy(drawn), self.y.device)


def paired_volumes(stack: Stack) -> np.ndarray:
    """The weighted volumes; or all of them, as repeats, where none is known to be weighted."""
    return stack.weighted_volumes if len(stack.weighted_volumes) else stack.volumes


class Images:
    """The `volumes` of one scan that a denoiser takes. They are counted along that list."""

    def __init__(self, scan: PreparedScan, volumes: np.ndarray) -> None:
        self.scan = scan
        self.unit = scan.unit_range
        self.volumes = volumes

    def read(self, index: int, j: int) -> np.ndarray:
        """One slice of volume `j`, its σ, and that slice of the volumes j − 1 and j + 1."""
        volumes = self.volumes.take([j, j - 1, j + 1], mode="wrap")
        y, before, after = self.unit.read(index, volumes)
        noise = self.scan.noise
        volume = volumes[0]
        sigma = 2 * noise.magnitude_std[index] * noise.levels[volume] / self.unit.span[volume]
        return np.stack([y, sigma.astype(np.float32), before, after])

    def slice_of(self, index: int, wanted: Sequence[int], seed: int, device: torch.device) -> Batch:
        """One slice of the `wanted` volumes. Its draws do not depend on what else is wanted."""
        images = torch.from_numpy(np.stack([self.read(index, j) for j in wanted])).to(device)
        rngs = [np.random.default_rng([seed, self.volumes[j], index]) for j in wanted]
        return _batch(images, [self.scan.noise.autocorrelation] * len(wanted), rngs)


class TrainingCrops:
    """Batches of mirrored crops from the images of one or more scans."""

    def __init__(
        self, scans: list[Images], settings: ResolvedSettings, device: torch.device
    ) -> None:
        self.scans = scans
        self.size = settings.batch
        self.device = device
        tissues = [images.scan.stack.tissue for images in scans]
        self.crops = Crops(tissues, settings.crop, settings.recipe.uniform_slices)

    def draw(self, rng: np.random.Generator) -> Batch:
        """A fresh batch. NumPy cuts it, since torch would wait for all its threads at each crop."""
        crops, autocorrelations = [], []
        for _ in range(self.size):
            scan, index, window = self.crops.draw(rng)
            images = self.scans[scan]
            crop = images.read(index, int(rng.integers(len(images.volumes))))[:, *window]
            crops.append(np.flip(crop, tuple(axis for axis in (1, 2) if rng.random() < 0.5)))
            autocorrelations.append(images.scan.noise.autocorrelation)
        batch = upload(torch.from_numpy(np.stack(crops)), self.device)
        return _batch(batch, autocorrelations, [rng] * self.size)


def _batch(
    images: Tensor, autocorrelations: list[np.ndarray], rngs: list[np.random.Generator]
) -> Batch:
    y, sigma, around = images.split([1, 1, 2], 1)
    return Batch(y, sigma, around, autocorrelations, rngs)

"""Two measurements made from one scan and its own noise (Pang et al. 2021)."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.diffusion.fusion import ALPHA_BAR, Pair, lambdas
from pydra_difusion.method.noise.synthesis import coloured_noise
from pydra_difusion.method.prepare.components import Components
from pydra_difusion.method.prepare.crops import OVERLAP, Crop, Crops, hold_out, neighbours, tiles
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.training.device import has_room
from pydra_difusion.settings import ResolvedSettings
from pydra_difusion.support.machine import Workers

#: x' = y + A n and x = y − n / A.
A = 0.6
_SMALL_A = 0.35  # for the regression, which must see the scan near its own level of noise
_TILES_A_BATCH = 4
_MAX_IN_HALF = 100**2  # the variance up to which float16 rounds far below the noise
_FIELD = 256  # side of the noise field from which crops are cut


def recorrupt(y: Tensor, n: Tensor, a: float = A) -> tuple[Tensor, Tensor]:
    """x and x', whose noises are uncorrelated if `n` is drawn like the noise of `y`."""
    return torch.sub(y, n, alpha=1 / a), torch.add(y, n, alpha=a)


def _stacked(cuts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    crops, n = zip(*cuts, strict=True)
    return torch.stack(crops).float(), torch.stack(n)


def _channels(scan: PreparedScan, components: Components, workers: Workers) -> Tensor:
    """A whole scan as (slice, row, column, channel), in half precision if that will do."""
    dtype = torch.float16 if components.variance[0] < _MAX_IN_HALF else torch.float32
    most = torch.finfo(dtype).max
    channels = torch.empty(*scan.stack.shape, components.channels, dtype=dtype)

    def project(index: int) -> None:
        values = torch.from_numpy(components.to_channels(scan.read(index)))
        channels[index] = values.clamp_(-most, most).permute(1, 2, 0)

    workers.run(project, range(len(channels)))
    return channels


def _noise_mixing(scan: PreparedScan, components: Components) -> Tensor:
    """The matrix that gives unit noise in a crop's channels the covariance of the scan's own.

    A bright shell has more noise than one near the floor. Left out of the pairs, that excess would
    be learnt as signal, as would any excess over a σ that the user gave.
    """
    slices = scan.stack.richest_slices(2)
    basis = components.basis[:, : components.channels]
    variances = scan.volume_variances(slices, scan.read_slab(slices))
    variances *= scan.noise.measured_over_given**2
    values, vectors = np.linalg.eigh(basis.T * variances @ basis)
    own = torch.tensor(vectors * np.sqrt(values) @ vectors.T)
    context = components.context
    return torch.block_diag(own, own[:context, :context], own[:context, :context]).float()


class TwinPairs:
    """Batches of crops in the channels of `components`, each with new noise.

    A few blocks of each scan are `held_out`: the network sees them, but no loss is taken there.
    """

    def __init__(
        self,
        scans: Iterable[PreparedScan],
        components: Components,
        settings: ResolvedSettings,
        workers: Workers = Workers(),
    ) -> None:
        self.settings = settings
        self.components = components
        self.context = components.context
        self.channels = []
        self.fields = []
        self.mixings = []
        self.slice_correlations = []
        tissues = []
        valids = []
        intact = []
        rng = np.random.default_rng(settings.seed)
        for scan in scans:
            stack = scan.stack
            autocorrelation = scan.noise.autocorrelation
            side = max(_FIELD, 2 * min(settings.crop, max(stack.shape[1:])))
            shape = (components.channels + 2 * components.context, side, side)
            field = torch.from_numpy(coloured_noise(autocorrelation, shape, rng))
            self.fields.append(field.permute(1, 2, 0).contiguous())
            self.mixings.append(_noise_mixing(scan, components))
            self.channels.append(_channels(scan, components, workers))
            self.slice_correlations.append(scan.noise.slice_correlation)
            tissues.append(stack.tissue)
            valids.append(stack.valid)
            intact.append(stack.valid & stack.intact_slices[:, None, None])
        self.crops = Crops(tissues, settings.crop)
        self.held_out, hidden = hold_out(tissues, rng)
        self.tiles = tiles(tissues, intact, rng)  # for the regression
        #: (slice, row, column, 2): the voxels that were measured, and those of them in the loss.
        self.masks = [
            torch.from_numpy(np.stack([valid, sound & ~blocks], -1))
            for valid, sound, blocks in zip(valids, intact, hidden, strict=True)
        ]

    def keep_on(self, device: torch.device) -> None:
        """Move the scans to `device`, so that no step waits for them, unless they would fill it."""
        parts = self.channels, self.fields, self.mixings, self.masks
        if has_room(device, sum(tensor.nbytes for part in parts for tensor in part)):
            for part in parts:
                part[:] = [tensor.to(device) for tensor in part]

    def draw(self, rng: np.random.Generator) -> Pair:
        """A fresh batch."""
        settings = self.settings
        count = math.ceil(settings.batch / 2)
        crops, n = _stacked([self._cut(self.crops.draw(rng), rng) for _ in range(count)])
        # With n and −n, most of the target's added noise cancels in the gradient.
        crops, n = (torch.cat(two)[: settings.batch] for two in ([crops, crops], [n, -n]))
        return self._pair(crops, n)

    def held_out_pair(self) -> Pair:
        """The one batch by which training is judged; only its held-out voxels count."""
        rng = np.random.default_rng(self.settings.seed)
        return self._pair(
            *_stacked([self._cut(crop, rng) for crop in self.held_out]), for_training=False
        )

    def tiled_pairs(self) -> Iterator[Pair]:
        """Batches with little added noise, in which no voxel counts twice but with n and −n."""
        rng = np.random.default_rng(self.settings.seed)
        size = _TILES_A_BATCH
        count = max(math.ceil(len(self.tiles) / size), min(len(self.tiles), 2))
        for batch in range(count):
            crops, n = _stacked([self._cut(crop, rng) for crop in self.tiles[batch::count]])
            counted = crops[..., -1]
            counted[:, :OVERLAP] = counted[:, -OVERLAP:] = 0
            counted[:, :, :OVERLAP] = counted[:, :, -OVERLAP:] = 0
            yield self._pair(torch.cat([crops, crops]), torch.cat([n, -n]), a=_SMALL_A)

    def leaked_noise(self, t: np.ndarray) -> np.ndarray:
        """The regression of x's noise on xₜ's, which Fusion makes other than zero.

        With e the scan's own noise, x holds e − n / A. Over √ᾱₜ, xₜ holds e, a multiple of n, and
        ξ. All are of variance 1 but ξ. Handing the regression to the loss leaves the network to
        learn the clean image at every t.
        """
        lambda_1, lambda_2 = lambdas(t) if self.settings.fusion else (0, 1)
        multiple_of_n = lambda_2 * A - lambda_1 / A
        xi_variance = (A + 1 / A) ** 2 if self.settings.xi == "di" else 1
        covariance = 1 - multiple_of_n / A
        variance = 1 + multiple_of_n**2 + (1 / ALPHA_BAR[t] - 1) * xi_variance
        return covariance / variance

    def _pair(self, crops: Tensor, n: Tensor, for_training: bool = True, a: float = A) -> Pair:
        y, valid, train_mask = crops.tensor_split([-2, -1], 3)
        n = n * valid
        own = self.components.channels
        context = torch.add(y[..., own:], n[..., own:], alpha=a)
        parts = (
            *recorrupt(y[..., :own], n[..., :own], a),
            context,
            train_mask if for_training else valid - train_mask,
        )
        return Pair(*(part.permute(0, 3, 1, 2) for part in parts))

    def _cut(self, where: Crop, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """A crop with its context and masks, and noise for it, as (row, column, channel)."""
        scan, index, (down, across) = where
        channels, field = self.channels[scan], self.fields[scan]
        # Diffusion is the same along opposite directions, so a head mirrored on all three axes
        # fits the same gradients. A mirror on one would turn fibres against their own shapes.
        mirrored = rng.random() < 0.5
        sides = neighbours(index, len(channels))[:: -1 if mirrored else 1]
        beside = [channels[side, down, across, : self.context] for side in sides]
        crop = torch.cat(
            [channels[index, down, across], *beside, self.masks[scan][index, down, across]], 2
        )
        rows, columns = crop.shape[:2]
        top, left = rng.integers(len(field) - max(rows, columns), size=2)
        n = field[top : top + rows, left : left + columns].roll(
            int(rng.integers(field.shape[2])), 2
        )
        if correlation := self.slice_correlations[scan]:
            around = n[..., self.components.channels :]
            around *= (1 - correlation**2) ** 0.5
            around += correlation * n[..., : self.context].tile(2)
        n = n @ self.mixings[scan]
        if len(channels) == 1:  # the slice is its own neighbour, so it must not be seen afresh
            crop[..., self.components.channels : -2] = 0
        return crop.flip(0, 1) if mirrored else crop, n if rng.integers(2) else n.neg_()

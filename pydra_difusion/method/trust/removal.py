"""How much of a model's residual is removed: all but the part in which faint signal can lie.

A voxel's signal changes along few directions in the space of its volumes, and noise is spread over
all of them. So giving back the residual along those directions restores most of a change for a
small share of the noise. Samples are (volume, voxel), in units of the noise.
"""

from typing import Self

import attrs
import numpy as np

from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.method.trust.probe import NOISE_STEP, Probe, in_mask
from pydra_difusion.method.trust.rare_signal import dot_over_volumes, mean_over
from pydra_difusion.scan.gradients import contrast_of

_MOST_PATTERNS, _LEAST_SHARE = 32, 0.003  # of the energy of the contrast
_FULL_SHARE = 0.1  # each of a tensor's five patterns has about twice this
# The quantile of the tissue's contrast from which a voxel counts as fibres: in a brain, and where
# they are rare, as around a spinal cord.
_ANISOTROPIC = 0.85, 0.99
#: Times σ², over all volumes: with less contrast, a scan shows no fibres.
LEAST_CONTRAST = 1.0

# How fast each part of the residual is given back, against the shells' means. The least noise for
# a given detail comes with rates in proportion to the energy that changes have in each dimension.
_OWN_RATE, _TURNED_RATE, _REST_RATE = 0.9, 0.62, 0.008
#: At this amount, all of the residual is given back.
EVERYTHING = 1 / _REST_RATE


@attrs.frozen(eq=False)
class SignalSpace:
    """Orthonormal rows over volumes: each b-value's mean, and the patterns of contrast."""

    means: np.ndarray
    patterns: np.ndarray
    weights: np.ndarray  # (pattern, 1): up to 1, by how common each is
    fibre_energy: float  # of the contrast of a voxel that counts as fibres

    @classmethod
    def of(cls, stack: Stack, out: np.ndarray) -> Self:
        """By PCA of the denoised samples `out`, so that no gradient direction need be known."""
        means = np.zeros((len(stack.groups), len(out)), np.float32)
        for row, group in zip(means, stack.groups, strict=True):
            row[group] = len(group) ** -0.5
        contrast = contrast_of(out, stack.shells)
        variance, vectors = np.linalg.eigh(contrast.astype(float) @ contrast.T)
        shares = variance[::-1][:_MOST_PATTERNS] / max(variance.sum(), 1e-30)
        shares = shares[shares > _LEAST_SHARE]
        patterns = vectors[:, ::-1][:, : len(shares)].T.astype(np.float32)
        weights = np.minimum(shares / _FULL_SHARE, 1)[:, None].astype(np.float32)
        usual, rare = np.quantile((contrast**2).sum(0), _ANISOTROPIC)
        energy = usual if usual >= LEAST_CONTRAST else rare
        return cls(means, patterns, weights, max(float(energy), 1e-6))

    def less_means(self, samples: np.ndarray) -> np.ndarray:
        """`samples` without the mean of each b-value."""
        return samples - self.means.T @ (self.means @ samples)

    def fibre_share(self, energy: np.ndarray) -> np.ndarray:
        """From 0 in isotropic tissue to 1 in fibres, by the `energy` of a voxel's contrast."""
        return np.minimum(energy / self.fibre_energy, 1)

    def give_back(self, residual: np.ndarray, out: np.ndarray, amount: float) -> None:
        """Take from `residual`, in place, the part to return to `out`: none at an `amount` of 0."""
        contrast, along = self.patterns @ out, self.patterns @ residual
        energy = dot_over_volumes(contrast, contrast) + 1e-12
        here = amount * self.fibre_share(energy)
        own = contrast * (dot_over_volumes(contrast, along) / energy)
        of_contrast = np.minimum(here * _OWN_RATE, 1) * own
        of_contrast += np.minimum(here * _TURNED_RATE * self.weights, 1) * (along - own)
        of_means = min(amount, 1) * (self.means @ residual)
        residual -= np.vstack([self.means, self.patterns]).T @ np.vstack([of_means, of_contrast])
        residual *= 1 - min(amount * _REST_RATE, 1)


@attrs.frozen(eq=False)
class Removal:
    """From a model's estimate to what is taken from the scan. Each voxel is treated on its own."""

    space: SignalSpace
    strength: float = 1
    contrast_gain: float = 1
    shrunk_patterns: np.ndarray | None = None  # (pattern, volume): what that gain is for
    amount: float = 0  # of giving back

    def with_contrast(self, gain: float, patterns: np.ndarray) -> Self:
        """This removal, with the estimate's contrast in these `patterns` raised by `gain`."""
        return attrs.evolve(self, contrast_gain=gain, shrunk_patterns=patterns)

    def __call__(
        self, y: np.ndarray, out: np.ndarray, tissue: np.ndarray | None = None
    ) -> np.ndarray:
        residual = y - out
        passed_through = ~residual.any(1)
        if self.shrunk_patterns is not None:
            lost = (self.contrast_gain - 1) * (self.shrunk_patterns @ out)
            if tissue is not None:  # no volume's brightness moves
                lost = (lost - mean_over(lost, tissue)[:, None]) * tissue
            residual -= self.shrunk_patterns.T @ lost
        if self.amount:
            self.space.give_back(residual, out, self.amount)
        residual[passed_through] = 0
        return residual if self.strength == 1 else self.strength * residual

    def of_slice(self, y: np.ndarray, out: np.ndarray, tissue: np.ndarray) -> np.ndarray:
        """The same for (volume, row, column) images."""
        return self(y.reshape(len(y), -1), out.reshape(len(y), -1), tissue.ravel()).reshape(y.shape)


# The added error grows with the square of the correction, and the estimate runs high on real scans,
# where it takes pulsation and motion for signal. Tuned on the real repeat and on phantoms.
_UNDONE = 0.55
_MOST_GAIN = 1.1  # beyond this the estimate is more likely wrong than the network


def contrast_gain(probe: Probe, stack: Stack) -> tuple[float, np.ndarray]:
    """The gain, and the (pattern, volume) patterns of contrast that it is for.

    By Stein's lemma, the answer to added noise tells how much of ⟨out, y⟩ is noise, not signal.
    Only patterns that hold more signal than noise count, so a small error in σ matters little.
    """
    where = probe.anisotropic[probe.tissue]
    y, out = (in_mask(images, probe.anisotropic) for images in (probe.y, probe.out))
    noise, response = probe.noise[:, where], (probe.out_with_noise[:, where] - out) / NOISE_STEP
    volumes, voxels = y.shape
    contrast = contrast_of(y, stack.shells).astype(float)
    variance, vectors = np.linalg.eigh(contrast @ contrast.T / voxels)
    strong = variance > 2 * (1 + np.sqrt(volumes / voxels)) ** 2
    patterns = vectors[:, strong].T
    signal = voxels * (variance[strong] - 1).sum()
    kept = ((patterns @ out) * (patterns @ y) - (patterns @ response) * (patterns @ noise)).sum()
    gain = float(np.clip(1 + _UNDONE * (signal / kept - 1), 1, _MOST_GAIN)) if kept > 0 else 1.0
    return gain, patterns.astype(np.float32)

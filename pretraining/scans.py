"""Random acquisitions of random anatomies, in the channels that the network of `twin` takes."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy.spatial.transform import Rotation
from torch import Tensor

from pretraining.anatomy import SHAPE, Anatomy, log_uniform, random_anatomy
from pydra_difusion.evaluation.phantom import spiral_directions
from pydra_difusion.method.noise.model import magnitude_mean
from pydra_difusion.method.prepare.components import Components, moments_of

CHANNELS = 32


class Simulated(NamedTuple):
    """Images are (slice, row, column, CHANNELS), in units of the noise, padded with zeros."""

    noisy: Tensor
    clean: Tensor  # the mean of `noisy` over all draws of the noise
    variance: Tensor  # of each channel, and 0 of those that are padding
    noise_correlation: Tensor  # with the next row, column and slice
    inside: Tensor


class Ranges(NamedTuple):
    """The least and the most of most scans. A few have fewer directions, or a higher SNR."""

    directions: tuple[int, int]
    snr: tuple[int, int]


ANY = Ranges((5, 110), (5, 50))
#: Scans in which many components stand above the noise.
RICH = Ranges((24, 150), (12, 70))


def simulate(rng: np.random.Generator, ranges: Ranges = ANY) -> Simulated:
    """A new anatomy, protocol, SNR and correlation of noise."""
    anatomy, (bvals, bvecs) = random_anatomy(rng), _protocol(rng, ranges.directions)
    signal = _as_lived(anatomy.signal(bvals, bvecs), anatomy, bvals)
    window, slab = _window(rng), rng.uniform(0, 0.4) * (rng.random() < 0.12)
    if rng.random() < 0.7:  # the filter that colours the noise blurs the anatomy too
        signal = torch.fft.irfft2(torch.fft.rfft2(signal) * window).abs()
    g_factor = (rng.uniform(0, 0.25) * anatomy.textures(25)[0]).exp()
    snr = log_uniform(rng, *ranges.snr) if rng.random() < 0.85 else log_uniform(rng, 50, 250)
    signal = signal * snr / g_factor
    noise = _noise(rng, len(bvals), window, slab)
    if rng.random() < 0.85:
        clean, spread = _rician_moments(signal)
        noisy = torch.hypot(signal + noise, _noise(rng, len(bvals), window, slab))
    else:  # real values, whose phase was taken out
        clean, spread, noisy = signal, torch.ones(SHAPE), signal + noise
    spread = spread * (1 + 0.025 * (rng.normal() + anatomy.textures(12)[0]))  # no estimate is exact
    noise_correlation = torch.stack([(noise * noise.roll(1, axis)).mean() for axis in (2, 3, 1)])
    inside = anatomy.inside
    noisy, clean = noisy / spread, clean / spread
    if rng.random() < 0.15:  # the scanner zeroed the background
        kept = F.max_pool2d(inside.float(), 5, 1, 2)
        noisy, clean = noisy * kept, clean * kept
    return Simulated(*_in_channels(noisy, clean, inside), noise_correlation, inside)


def _protocol(rng: np.random.Generator, usual: tuple[int, int]) -> tuple[Tensor, Tensor]:
    count = int(log_uniform(rng, *usual)) if rng.random() < 0.9 else int(rng.integers(1, 7))
    shells = 1 if count < 18 or rng.random() < 0.55 else int(rng.integers(2, 5))
    bvals = [np.zeros(1 + rng.binomial(count, rng.choice([0, 0.05, 0.12])))]
    bvecs = [np.zeros((len(bvals[0]), 3))]
    for shell in range(shells):
        b = rng.uniform(600, 1500) if shell == 0 and rng.random() < 0.7 else rng.uniform(200, 4500)
        repeats = 1 if rng.random() < 0.9 else int(rng.integers(2, 7))
        directions = spiral_directions(max(1, count // shells // repeats), shell)
        bvecs.append(np.tile(Rotation.random(None, rng).apply(directions), (repeats, 1)))
        bvals.append(np.full(len(bvecs[-1]), b))
    return torch.tensor(np.concatenate(bvals)).float(), torch.tensor(np.vstack(bvecs)).float()


def _as_lived(signal: Tensor, anatomy: Anatomy, bvals: Tensor) -> Tensor:
    """With what differs between volumes and is no noise: motion, pulsation and dropouts."""
    rng, count = anatomy.textures.rng, len(signal)

    def draws(*shape: int) -> Tensor:
        return torch.from_numpy(rng.standard_normal(shape, np.float32))

    if rng.random() < 0.6:
        voxels = log_uniform(rng, 0.02, 0.3)
        for slope in torch.gradient(signal, dim=(1, 2, 3)):
            signal = signal + slope * voxels * draws(count, 1, 1, 1)
    if rng.random() < 0.5:
        patterns = anatomy.textures(log_uniform(rng, 3, 20), 6).flatten(1)
        flutter = (draws(count, 6) @ patterns / 6**0.5).reshape(signal.shape)
        signal = signal * (
            1 + log_uniform(rng, 0.003, 0.03) * (flutter + draws(count, SHAPE[0], 1, 1))
        )
    if rng.random() < 0.15:
        volume, index = rng.choice(np.flatnonzero(bvals.numpy())), rng.integers(SHAPE[0])
        lost = torch.sigmoid(3 * anatomy.textures(10)[0, index] + rng.uniform(-3, 6))
        signal[volume, index] *= 1 - rng.uniform(0.2, 0.9) * lost
    return signal.abs()


def _window(rng: np.random.Generator) -> Tensor:
    """A filter of k-space: none, apodisation, zero filling, or partial Fourier along one axis."""
    gains = []
    blur = rng.uniform(0, 0.6) * (rng.random() < 0.55)
    kept = rng.uniform(0.45, 1) if rng.random() < 0.15 else 1
    for frequencies in (torch.fft.fftfreq(SHAPE[1]), torch.fft.rfftfreq(SHAPE[2])):
        gain = torch.exp(-2 * (np.pi * blur * rng.uniform(0.6, 1) * frequencies) ** 2)
        if rng.random() < 0.2:
            gain = gain * torch.where(frequencies.abs() > rng.uniform(0.12, 0.38), 0.65, 1)
        gains.append(gain * (frequencies.abs() <= kept / 2))
    return gains[0][:, None] * gains[1]


def _noise(rng: np.random.Generator, volumes: int, window: Tensor, slab: float) -> Tensor:
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    noise = torch.randn(volumes, *SHAPE, generator=generator)
    if (window != 1).any():
        noise = torch.fft.irfft2(torch.fft.rfft2(noise) * window)
    if slab:
        noise = noise + slab * (noise.roll(1, 1) + noise.roll(-1, 1))
    return noise / noise.square().mean().sqrt()


def _rician_moments(signal: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the magnitude, and its spread over all volumes of a neighbourhood."""
    places = torch.linspace(0, 20, 2001, dtype=torch.float64)
    table = torch.from_numpy(magnitude_mean(places.numpy()))
    nearest = (signal * 100).round_().clamp_(max=2000).long()
    mean = signal + (table - places).float()[nearest]
    variance = (2 + places.square() - table.square()).float()[nearest].mean(0)
    return mean, F.avg_pool2d(variance, 5, 1, 2, count_include_pad=False).sqrt()


def _in_channels(noisy: Tensor, clean: Tensor, inside: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    values = noisy[:, inside].double().numpy()
    components = Components.of_moments(moments_of(values))
    count = min(len(noisy), CHANNELS)
    basis = F.pad(torch.tensor(components.basis[:, :count]), (0, CHANNELS - count))
    mean = torch.tensor(components.mean)
    variance = F.pad(torch.tensor(components.variance[:count]), (0, CHANNELS - count))
    return (noisy.movedim(0, -1) - mean) @ basis, (clean.movedim(0, -1) - mean) @ basis, variance

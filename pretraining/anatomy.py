"""Random anatomies: a few slices of folded tissue, bundles, fluid and lesions.

They are far more varied than heads are, so that the network learns what images have in common
and not one organ. Arrays are (slice, row, column).
"""

import attrs
import numpy as np
import torch
from torch import Tensor

SHAPE = (7, 48, 48)
_FREE_WATER = 3.0  # µm²/ms


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@attrs.frozen
class Textures:
    """Random fields on a grid of voxels of this `size`, in millimetres."""

    rng: np.random.Generator
    size: tuple[float, float, float]

    def __call__(self, millimetres: float, count: int = 1) -> Tensor:
        """(count, slice, row, column) fields of variance 1, with detail down to the voxel."""
        shape = (SHAPE[0] + 5, *SHAPE[1:])  # so that the first and last slices are not neighbours
        axes = [torch.fft.fftfreq(n, step) for n, step in zip(shape, self.size, strict=True)]
        axes[2] = torch.fft.rfftfreq(shape[2], self.size[2])
        square = axes[0][:, None, None] ** 2 + axes[1][:, None] ** 2 + axes[2] ** 2
        power = self.rng.uniform(1.6, 4)
        gain = (1 + square * (2 * np.pi * millimetres) ** 2 / power) ** -power
        white = torch.from_numpy(self.rng.standard_normal((count, *shape), np.float32))
        fields = torch.fft.irfftn(torch.fft.rfftn(white, dim=(1, 2, 3)) * gain, shape)
        fields = fields[:, : SHAPE[0]] - fields[:, : SHAPE[0]].mean((1, 2, 3), keepdim=True)
        return fields / fields.std()

    def above(self, field: Tensor, level: float, blur: float) -> Tensor:
        """The part of each voxel in which `field` exceeds `level`; edges span `blur` voxels."""
        slope = sum(part.square() for part in torch.gradient(field))
        return torch.sigmoid(5 * (field - level) / (blur * torch.as_tensor(slope).sqrt() + 1e-4))


@attrs.frozen(eq=False)
class Anatomy:
    """Compartments, each a cylindrical tensor, as (compartment, voxel)."""

    weights: Tensor
    along: Tensor  # µm²/ms
    across: Tensor
    axes: Tensor  # (compartment, voxel, 3)
    inside: Tensor  # (slice, row, column)
    textures: Textures

    def signal(self, bvals: Tensor, bvecs: Tensor) -> Tensor:
        """(volume, slice, row, column) images; white matter is about 1 at b = 0."""
        total, b = torch.zeros(len(bvals), self.weights.shape[1]), bvals[:, None] / 1000
        for weight, along, across, axis in zip(
            self.weights, self.along, self.across, self.axes, strict=True
        ):
            diffusivity = (bvecs @ axis.T).square_().mul_(along - across).add_(across)
            total.addcmul_(diffusivity.mul_(-b).clamp_(min=-30).exp_(), weight)
        return total.reshape(-1, *SHAPE)


def random_anatomy(rng: np.random.Generator) -> Anatomy:
    """One of endless anatomies, at one of many voxel sizes."""
    side = log_uniform(rng, 1.0, 3.5)
    texture = Textures(rng, (side * rng.choice([1, 1, 1, 1.3, 2, 4]), side, side))
    blur, grain = rng.uniform(0.7, 1.8), log_uniform(rng, 0.01, 0.12)

    def varied(value: float, spread: float = grain) -> Tensor:
        return value * (spread * texture(log_uniform(rng, 1.5, 8))[0]).exp()

    inside = texture.above(texture(log_uniform(rng, 12, 40))[0], rng.uniform(-2.2, 0.2), blur)
    folds = texture(log_uniform(rng, 2.5, 8))[0] + rng.uniform(0, 1) * texture(20)[0]
    level = rng.uniform(-0.7, 0.7)
    white = texture.above(folds, level, blur * rng.uniform(1, 2.5))
    fluid = texture.above(-folds, -level + rng.uniform(0.7, 2), blur) * rng.uniform(0.4, 1)
    fluid = torch.maximum(fluid, texture.above(texture(10)[0], rng.uniform(1.2, 3), blur))
    if rng.random() < 0.06:  # a bottle, or a gel
        white, fluid = white * 0, fluid * 0 + rng.uniform(0, 1)
    shading = inside * (rng.uniform(0, 0.3) * texture(40)[0]).exp() * varied(1)
    lesions = texture.above(texture(log_uniform(rng, 1, 4))[0], rng.uniform(2, 3.6), blur)
    shading = shading * (1 + lesions * rng.uniform(-0.7, 1) * (rng.random() < 0.6))
    mobility = varied(rng.uniform(0.7, 1.2)) * (1 + lesions * rng.uniform(-0.8, 0.6))

    shares, axes = _bundles(texture, folds)
    white = white * (1 - fluid)
    grey = (1 - white - fluid).clamp(min=0) * rng.uniform(1, 1.6)
    fibres = shares * (white + grey * (in_grey := rng.uniform(0, 0.35)))
    along, across = varied(rng.uniform(1.4, 2.1)), varied(rng.uniform(0.1, 0.5), 2 * grain + 0.1)
    hindered, slow = varied(rng.uniform(0.75, 1.1)), rng.uniform(0, 0.25)
    water = torch.full(SHAPE, _FREE_WATER)
    compartments = [
        *((weight, along * mobility, across * mobility) for weight in fibres),
        (grey * (1 - in_grey) * (1 - slow), hindered * mobility, hindered * mobility),
        (grey * (1 - in_grey) * slow, hindered / 5, hindered / 5),
        (fluid * rng.uniform(1.5, 5), water, water),
    ]
    weights, alongs, acrosses = (torch.stack(p).flatten(1) for p in zip(*compartments, strict=True))
    axes = torch.cat([axes, axes[:1].expand(3, -1, -1)])
    return Anatomy(weights * shading.flatten(), alongs, acrosses, axes, inside > 0.5, texture)


def _bundles(texture: Textures, folds: Tensor) -> tuple[Tensor, Tensor]:
    """Each bundle's share of each voxel's fibres, and its (voxel, 3) direction."""
    rng = texture.rng
    count, bend = int(rng.integers(2, 5)), log_uniform(rng, 4, 25)
    claims = texture(log_uniform(rng, 3, 15), count) * log_uniform(rng, 1, 8)
    axes = texture(bend, 3 * count).reshape(count, 3, *SHAPE)
    axes = axes + rng.uniform(0, 0.3) * texture(1.5, 3)
    if rng.random() < 0.6:  # one of them fans into the cortex
        normal = torch.stack(torch.gradient(folds, spacing=texture.size))
        axes[0] = normal / normal.square().mean().sqrt() + rng.uniform(0.2, 1) * axes[0]
    return claims.softmax(0), torch.nn.functional.normalize(axes, dim=1).flatten(2).mT

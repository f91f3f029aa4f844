"""Random anatomies: a few slices of folded tissue, bundles, fluid and lesions.

They are far more varied than heads are, so that the network learns what images have in common
and not one organ. Arrays are (slice, row, column).
"""

from typing import NamedTuple

import attrs
import numpy as np
import torch
import torch.nn.functional as F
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

    def sheet(self, field: Tensor, level: float, voxels: float) -> Tensor:
        """A surface about `voxels` thick along which `field` has this `level`."""
        slope = torch.as_tensor(sum(part.square() for part in torch.gradient(field))).sqrt()
        return torch.exp(-((2 * (field - level) / (voxels * slope + 1e-4)).square()).clamp(max=30))


class Spots(NamedTuple):
    """Lesions of one to three voxels a side, most of them faint: how each changes its tissue."""

    where: Tensor
    brightness: Tensor  # this and the next two are factors
    mobility: Tensor
    across: Tensor
    tilt: Tensor  # (3, slice, row, column), added to the fibres' direction


@attrs.frozen(eq=False)
class Anatomy:
    """Compartments, each a cylindrical tensor, as (compartment, voxel)."""

    weights: Tensor
    along: Tensor  # µm²/ms
    across: Tensor
    axes: Tensor  # (compartment, voxel, 3)
    inside: Tensor  # (slice, row, column)
    lesions: Tensor  # likewise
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

    outline, edge = texture(log_uniform(rng, 12, 40))[0], rng.uniform(-2.2, 0.2)
    inside, spots = texture.above(outline, edge, blur), _spots(rng)
    folds = texture(log_uniform(rng, 2.5, 8))[0] + rng.uniform(0, 1) * texture(20)[0]
    level = rng.uniform(-0.7, 0.7)
    white = texture.above(folds, level, blur * rng.uniform(1, 2.5))
    fluid = texture.above(-folds, -level + rng.uniform(0.7, 2), blur) * rng.uniform(0.4, 1)
    fluid = torch.maximum(fluid, texture.above(texture(10)[0], rng.uniform(1.2, 3), blur))
    if rng.random() < 0.3:  # narrow sulci, or the spaces around vessels
        thin = texture.sheet(texture(log_uniform(rng, 4, 12))[0], rng.uniform(0.8, 2), 1)
        fluid = torch.maximum(fluid, thin * rng.uniform(0.1, 0.7))
    if rng.random() < 0.06:  # a bottle, or a gel
        white, fluid = white * 0, fluid * 0 + rng.uniform(0, 1)
    shading = inside * (rng.uniform(0, 0.3) * texture(40)[0]).exp() * varied(1)
    lesions = texture.above(texture(log_uniform(rng, 1, 4))[0], rng.uniform(2, 3.6), blur)
    shading *= (1 + lesions * rng.uniform(-0.7, 1) * (rng.random() < 0.6)) * spots.brightness
    mobility = varied(rng.uniform(0.7, 1.2)) * (1 + lesions * rng.uniform(-0.8, 0.6))
    mobility *= spots.mobility

    shares, axes = _bundles(texture, folds, spots.tilt)
    white = white * (1 - fluid)
    grey = (1 - white - fluid).clamp(min=0) * rng.uniform(1, 1.6)
    fibres = shares * (white + grey * (in_grey := rng.uniform(0, 0.35)))
    along, across = varied(rng.uniform(1.4, 2.1)), varied(rng.uniform(0.1, 0.5), 2 * grain + 0.1)
    across = across * spots.across
    hindered, slow = varied(rng.uniform(0.75, 1.1)), rng.uniform(0, 0.25)
    water = torch.full(SHAPE, _FREE_WATER)
    # Each bundle is one tensor, or axons in which water hardly moves across, and the space between.
    kinds = [(torch.ones(SHAPE), across)]
    if rng.random() < 0.5:
        axonal = (varied(rng.uniform(0.35, 0.7), grain + 0.05) / spots.across.sqrt()).clamp(max=0.9)
        kinds = [(axonal, across / 10), (1 - axonal, across + rng.uniform(0.2, 0.5))]
    compartments = [
        *(
            (weight * share, along * mobility, radial * mobility)
            for share, radial in kinds
            for weight in fibres
        ),
        (grey * (1 - in_grey) * (1 - slow), hindered * mobility, hindered * mobility),
        (grey * (1 - in_grey) * slow, hindered / 5, hindered / 5),
        (fluid * rng.uniform(1.5, 5), water, water),
    ]
    weights, alongs, acrosses = (torch.stack(p).flatten(1) for p in zip(*compartments, strict=True))
    weights = weights * shading.flatten()
    if rng.random() < 0.3:  # a rim of scalp or fat, which is the slow compartment
        rim = texture.sheet(outline, edge + rng.uniform(-0.5, 0.1), rng.uniform(1, 3))
        weights[-2] += (rim * varied(log_uniform(rng, 0.1, 4), 0.4)).flatten()
    axes = torch.cat([*[axes] * len(kinds), axes[:1].expand(3, -1, -1)])
    return Anatomy(weights, alongs, acrosses, axes, inside > 0.5, spots.where, texture)


def _spots(rng: np.random.Generator) -> Spots:
    changes = np.zeros((6, *SHAPE), np.float32)
    for _ in range(int(log_uniform(rng, 3, 60)) * (rng.random() < 0.7)):
        corner, side = rng.integers(SHAPE), rng.choice([1, 1, 2, 2, 3])
        place = tuple(slice(at, at + side) for at in corner)
        kinds = np.repeat(rng.random(4) < 0.5, [1, 1, 1, 3])
        change = log_uniform(rng, 0.04, 0.5) * rng.normal(size=6) * kinds * [1, 1, 2, 1, 1, 1]
        changes[:, *place] = change[:, None, None, None]
    logs, tilt = torch.from_numpy(changes).split(3)
    return Spots(torch.from_numpy(changes.any(0)), *logs.exp(), tilt)  # type: ignore[call-arg]


def _bundles(texture: Textures, folds: Tensor, tilt: Tensor) -> tuple[Tensor, Tensor]:
    """Each bundle's share of each voxel's fibres, and its (voxel, 3) direction."""
    rng = texture.rng
    count, bend = int(rng.integers(2, 5)), log_uniform(rng, 4, 25)
    claims = texture(log_uniform(rng, 3, 15), count) * log_uniform(rng, 1, 8)
    axes = texture(bend, 3 * count).reshape(count, 3, *SHAPE)
    axes = axes + rng.uniform(0, 0.3) * texture(1.5, 3)
    if rng.random() < 0.6:  # one of them fans into the cortex
        normal = torch.stack(torch.gradient(folds, spacing=texture.size))
        axes[0] = normal / normal.square().mean().sqrt() + rng.uniform(0.2, 1) * axes[0]
    axes = F.normalize(F.normalize(axes, dim=1) + tilt, dim=1)
    return claims.softmax(0), axes.flatten(2).mT

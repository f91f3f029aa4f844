"""A simulated head with known truth: a callosal arch, and three tracts that cross beside it."""

from collections.abc import Mapping

import attrs
import numpy as np
from scipy import ndimage
from scipy.special import expit

from pydra_difusion.scan.gradients import Gradients, fsl_to_world

WHITE_MATTER_B0 = 1000.0
SHAPE = (56, 64, 36)
_FIELD_OF_VIEW = np.array([154.0, 176.0, 99.0])  # mm
_AXIAL, _RADIAL, _GREY, _WATER = 1.7e-3, 0.3e-3, 0.8e-3, 3e-3  # diffusivities, in mm²/s


@attrs.frozen(eq=False)
class Phantom:
    """A simulated scan and its truth. Arrays are (x, y, z[, volume])."""

    clean: np.ndarray
    noisy: np.ndarray
    sigma: float
    gradients: Gradients
    affine: np.ndarray
    brain: np.ndarray
    callosum: np.ndarray
    #: The voxels of the brain that are mostly white matter, grey matter and CSF.
    tissues: Mapping[str, np.ndarray] = attrs.field(factory=dict)


def spiral_directions(count: int, turn: float = 0.0) -> np.ndarray:
    """Spread (count, 3) unit vectors over the half sphere, so that every prefix is spread too."""
    rank = np.argsort(np.argsort((np.arange(count) * np.sqrt(2)) % 1))
    height = (rank + 0.5) / count
    angle = rank * np.pi * (3 - np.sqrt(5)) + turn
    return np.c_[
        np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height
    ]


def make_phantom(
    shells: Mapping[float, int] | None = None,
    b0s: int = 2,
    snr: float = 15,
    shape: tuple[int, ...] = SHAPE,
    seed: int = 0,
) -> Phantom:
    """Simulate a scan. `shells` maps b-value to directions; `snr` is white matter's at b = 0."""
    shells = {1000: 30} if shells is None else shells
    bvals = np.r_[np.zeros(b0s), np.repeat(list(shells), list(shells.values()))]
    bvecs = np.vstack(
        [np.zeros((b0s, 3)), *(spiral_directions(n, i) for i, n in enumerate(shells.values()))]
    )
    size = _FIELD_OF_VIEW / shape
    affine = np.diag([*size, 1])
    affine[:3, 3] = -size * (np.array(shape) - 1) / 2
    rng = np.random.default_rng(seed)

    def texture(millimetres: float) -> np.ndarray:
        field = ndimage.gaussian_filter(rng.normal(size=shape), millimetres / size, mode="wrap")
        return (field - field.mean()) / (field.std() or 1)

    x, y, z = np.indices(shape) * size[:, None, None, None] + affine[:3, 3, None, None, None]
    radius = np.sqrt((x / 60) ** 2 + (y / 72) ** 2 + (z / 44) ** 2)
    folds = texture(4)
    head = expit((1 - radius) * 60)
    ventricles = expit(
        6 * (1 - np.sqrt(((abs(x) - 8) / 5) ** 2 + (y / 24) ** 2 + ((z + 8) / 6) ** 2))
    )
    water = np.maximum(ventricles, expit((radius - 0.97 - 0.05 * folds) * 50))
    white = (1 - water) * expit((0.8 + 0.07 * folds - radius) * 35)

    arch = expit(5 - abs(z - 4 - x**2 / 90)) * expit((34 - abs(y)) / 2)
    upright = expit((9 - abs(abs(x) - 22 - z / 6)) / 1.5) * expit((30 - abs(y)) / 3)
    lengthwise = expit(5 * (1 - np.hypot((abs(x) - 31) / 9, (z - 13) / 9)))
    tracts = [
        (arch, (1, 0, x / 45)),
        (upright, (np.sign(x) / 6, y / 120, 1)),
        (lengthwise, (0, 1, -y / 150)),
        (
            0.04 * (1 - arch),
            (x / 60 + texture(7) / 3, y / 72 + texture(7) / 3, z / 44 + texture(7) / 3),
        ),
        (0.03 * (1 - arch), (texture(9), texture(9), texture(9))),
    ]
    total = sum(weight for weight, _ in tracts)
    axes = [np.stack(np.broadcast_arrays(*axis), -1) for _, axis in tracts]
    axes = [axis / np.linalg.norm(axis, axis=-1, keepdims=True).clip(1e-9) for axis in axes]
    shading = WHITE_MATTER_B0 * head * (1 + 0.06 * texture(25) + 0.03 * texture(2))
    radial = _RADIAL * (1 + 0.12 * texture(3))

    sigma = WHITE_MATTER_B0 / snr
    clean, noisy = (np.empty((*shape, len(bvals)), np.float32, order="F") for _ in range(2))
    for index, (b, direction) in enumerate(zip(bvals, bvecs @ fsl_to_world(affine).T, strict=True)):
        fibres = sum(
            weight * np.exp(-b * (radial + (_AXIAL - radial) * (axis @ direction) ** 2))
            for (weight, _), axis in zip(tracts, axes, strict=True)
        )
        tissue = white * fibres / total + 1.3 * (1 - white - water) * np.exp(-b * _GREY)
        clean[..., index] = signal = shading * (tissue + 2.5 * water * np.exp(-b * _WATER))
        noisy[..., index] = np.hypot(
            signal + rng.normal(0, sigma, shape), rng.normal(0, sigma, shape)
        )
    callosum = (white * arch / total > 0.7) & (head > 0.9)
    shares = {"white matter": white, "grey matter": 1 - white - water, "CSF": water}
    brain = head > 0.9
    table = Gradients(bvals, bvecs, 50)
    tissues = {name: brain & (share > 0.5) for name, share in shares.items()}
    return Phantom(clean, noisy, sigma, table, affine, brain, callosum, tissues)

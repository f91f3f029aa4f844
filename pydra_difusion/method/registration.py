"""Registration by Gauss-Newton steps from a few thousand voxels.

A motion is (axis, 4), as `resampling` takes it. A transform says the same as a 4 × 4 matrix, which
can be composed and inverted. Both act on voxel indices about the centre of the grid, and take a
place in the fixed image to where the moving one shows the same anatomy.
"""

from functools import partial
from itertools import combinations

import numpy as np
from scipy import ndimage

from pydra_difusion.method.prepare.resampling import interpolate
from pydra_difusion.method.prepare.stack import evenly_spaced

MIN_LENGTH = 6  # voxels along an axis, for motion along it to show
#: (axis, offset, 1): a voxel, the next along each axis, and the one before.
STENCIL = np.c_[np.zeros(3), np.eye(3), -np.eye(3)][..., None]

_SAMPLES = 6000  # voxels
_CONVERGED = 0.01  # voxels, that a step moves
# Tuned on the b0s and shells of phantoms and of eight real scans, moved by known amounts.
_BLURS = (2.0, 1.0, 0.6)  # voxels, from coarse to fine
_ROUNDS, _STEPS = 4, 4  # at each blur, and in each round
_KNOTS = 12  # of the curve from one contrast to another
_MIN_LIKENESS = 0.2  # the correlation of edges; registered images give 0.3 to 0.9


class Registration:
    """Finds motion from some voxels of a `mask`, as a sum of (mode, axis, 4) `modes`."""

    def __init__(self, mask: np.ndarray, modes: np.ndarray, count: int = _SAMPLES) -> None:
        self.places = spread_over(mask, count)
        self.monomials = monomials(self.places, mask.shape)
        self.modes = modes

    def sample(
        self,
        image: np.ndarray,
        motion: np.ndarray = np.zeros((3, 4)),
        stencil: np.ndarray = STENCIL,
    ) -> np.ndarray:
        """The (offset, voxel) values of `image` about where `motion` takes the voxels."""
        there = self.places + motion @ self.monomials
        return ndimage.map_coordinates(
            image, there[:, None] + stencil, float, order=1, mode="nearest"
        )

    def design(self, reference: np.ndarray) -> np.ndarray:
        """(voxel, column): a `reference` on the `STENCIL`, a constant, and its change by mode."""
        changes = np.tensordot(self.modes, slopes(reference)[:, None] * self.monomials)
        unit = abs(reference[0]).mean() or 1
        return np.column_stack([reference[0] / unit, self.monomials[0], *changes / unit])

    def refine(
        self,
        image: np.ndarray,
        motion: np.ndarray,
        design: np.ndarray,
        steps: int,
        trust: np.ndarray | float = 1,
    ) -> np.ndarray:
        """A better `motion` of `image`. Voxels that fit badly, like dropouts, count less."""
        weights = np.ones(len(design))
        for _ in range(steps):
            (values,) = self.sample(image, motion, STENCIL[:, :1])
            weighted = design.T * (weights * trust)
            solution = np.linalg.lstsq(weighted @ design, weighted @ values, rcond=None)[0]
            if not (gain := solution[0]) > 0:
                break
            residual = values - design @ solution
            weights = 1 / (1 + (residual / (2 * np.median(abs(residual)) + 1e-100)) ** 2)
            step = np.tensordot(solution[2:] / gain, self.modes, 1)
            motion = motion - step
            if rms(step @ self.monomials) < _CONVERGED:
                break
        return motion


def register(
    fixed: np.ndarray, moving: np.ndarray, voxel_size: np.ndarray, shift: np.ndarray | float = 0
) -> np.ndarray:
    """The rigid transform between two images of one head, whose contrasts may differ.

    It matches their edges, starting from `shift` in voxels. Matching their values would draw the
    brain of a weighted image towards the fluid and the fat that are bright in a b0.
    """
    long = np.array(fixed.shape) >= MIN_LENGTH
    motion = np.c_[shift * long, np.zeros((3, 3))]
    if all(head_mask(image).any() for image in (fixed, moving)):
        around_head = ndimage.maximum_filter(head_mask(fixed), 5)
        registration = Registration(around_head, rigid_modes(voxel_size, long))
        for blur in _BLURS:
            motion = _match_edges(registration, fixed, moving, motion, blur, voxel_size)
    return as_transform(motion)


def overlay(
    fixed: np.ndarray, moving: np.ndarray, voxel_size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`moving` as registered to `fixed`, and the mask of the voxels that it covers."""
    transform = register(fixed, moving, voxel_size, offset_of_centres(fixed, moving))
    covered = moved_mask(np.ones(moving.shape, bool), transform)
    return resampled(moving, transform).astype(moving.dtype), covered


def offset_of_centres(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """The shift in voxels from the centre of one head to that of the other."""
    heads = head_mask(fixed), head_mask(moving)
    if not all(map(np.any, heads)):
        return np.zeros(3)
    start, end = map(ndimage.center_of_mass, heads)
    return np.subtract(end, start)


def rigid_modes(voxel_size: np.ndarray, long: np.ndarray) -> np.ndarray:
    """(mode, axis, 4): a shift along each `long` axis, and a small turn in each plane of two."""
    axes = np.flatnonzero(long)
    planes = list(combinations(axes, 2))
    modes = np.zeros((len(axes) + len(planes), 3, 4))
    modes[: len(axes), :, 0] = np.eye(3)[axes]
    for turn, (a, b) in zip(modes[len(axes) :], planes, strict=True):
        turn[a, 1 + b] = voxel_size[b] / voxel_size[a]
        turn[b, 1 + a] = -voxel_size[a] / voxel_size[b]
    return modes


def as_transform(motion: np.ndarray) -> np.ndarray:
    """The transform that a `motion` stands for."""
    return np.eye(4) + np.vstack([np.roll(motion, -1, 1), np.zeros(4)])


def rotation_of(transform: np.ndarray, voxel_size: np.ndarray) -> np.ndarray:
    """The nearest 3 × 3 rotation, in millimetres along the grid's axes."""
    left, _, right = np.linalg.svd(voxel_size[:, None] * transform[:3, :3] / voxel_size)
    return left @ right


def moved(transform: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Where `transform` takes the (axis, voxel) indices `places`."""
    centre = (np.array(shape)[:, None] - 1) / 2
    return transform[:3, :3] @ (places - centre) + transform[:3, 3:] + centre


def moved_mask(mask: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """The voxels of the fixed image that `transform` takes into a `mask` of the moving one."""
    origin = moved(transform, np.zeros((3, 1)), mask.shape)[:, 0]
    return ndimage.affine_transform(mask, transform[:3, :3], origin, order=0, mode="grid-constant")


def resampled(moving: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """`moving` on the grid of the fixed image, by sinc interpolation along one axis at a time."""
    shears = np.zeros((3, 4))
    for axis in reversed(range(3)):
        shear = np.eye(4)
        shear[axis] = transform[axis]
        shears[axis] = np.roll((shear - np.eye(4))[axis], 1)
        transform = transform @ np.linalg.inv(shear)
    # A line of even length would lose some of its noise, at the highest frequency.
    is_even = np.array(moving.shape) % 2 == 0
    padded = np.pad(moving, [(0, int(extra)) for extra in is_even], "symmetric")
    shears[:, 0] += shears[:, 1:] @ is_even / 2  # about the centre of the padded grid
    return interpolate(padded, shears)[*map(slice, moving.shape)]


def head_mask(image: np.ndarray) -> np.ndarray:
    """The brighter voxels of an image."""
    return image > image.mean()


def smoothed(image: np.ndarray, voxels: float, voxel_size: np.ndarray) -> np.ndarray:
    """`image` under an isotropic Gaussian, of a width in `voxels` along their shortest side."""
    return ndimage.gaussian_filter(image, voxels * voxel_size.min() / voxel_size, mode="nearest")


def spread_over(mask: np.ndarray, count: int = _SAMPLES) -> np.ndarray:
    """Up to `count` (axis, voxel) places, spread evenly over a `mask`."""
    return np.array(np.unravel_index(evenly_spaced(np.flatnonzero(mask), count), mask.shape))


def monomials(places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(4, voxel): what a motion multiplies, to give the displacement of (axis, voxel) `places`."""
    return np.vstack([np.ones(places.shape[1]), places - (np.array(shape)[:, None] - 1) / 2])


def slopes(samples: np.ndarray) -> np.ndarray:
    """The derivative along each axis, from `samples` on the `STENCIL`."""
    return (samples[1:4] - samples[4:]) / 2


def rms(displacements: np.ndarray) -> float:
    """The root mean square length of (axis, voxel) `displacements`."""
    return float(np.sqrt((displacements**2).sum(0).mean()))


def _match_edges(
    registration: Registration,
    fixed: np.ndarray,
    moving: np.ndarray,
    start: np.ndarray,
    blur: float,
    voxel_size: np.ndarray,
) -> np.ndarray:
    """A better rigid motion than `start`, unless the images have too few edges in common."""
    edges = _edges(moving, blur, voxel_size)

    def likeness(motion: np.ndarray, reference: np.ndarray) -> float:
        with np.errstate(invalid="ignore"):
            return np.corrcoef(registration.sample(edges, motion)[0], reference[0])[0, 1]

    # At a high b-value, a shell's edges are faint in a b0, until that is given its contrast.
    pairs = fixed[*registration.places], registration.sample(moving, start)[0]
    versions = fixed, np.interp(fixed, *_intensity_curve(*pairs))
    references = (registration.sample(_edges(each, blur, voxel_size)) for each in versions)
    reference = max(references, key=partial(likeness, start))
    design = registration.design(reference)
    motion = start
    for _ in range(_ROUNDS):
        motion = registration.refine(edges, motion, design, _STEPS)
        rotation = rotation_of(as_transform(motion), voxel_size)  # a step is not quite rigid
        motion = np.c_[motion[:, 0], rotation * voxel_size / voxel_size[:, None] - np.eye(3)]
    # The more blurred two images are, the more alike they can be by chance.
    return motion if likeness(motion, reference) > _MIN_LIKENESS * max(blur, 1) else start


def _edges(image: np.ndarray, blur: float, voxel_size: np.ndarray) -> np.ndarray:
    """The gradient magnitude, compressed so that all strong edges count alike."""
    image = smoothed(image, blur, voxel_size)
    gradient = [
        ndimage.correlate1d(image, [-1, 0, 1], axis) / voxel_size[axis] for axis in range(3)
    ]
    magnitude = np.linalg.norm(gradient, axis=0)
    in_head = magnitude[head_mask(image)]
    return magnitude / (magnitude + 2 * in_head.mean() + 1e-100) if in_head.size else magnitude


def _intensity_curve(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The knots and heights of the piecewise linear function of `x` that best fits `y`."""
    knots = np.unique(np.quantile(x, np.linspace(0, 1, _KNOTS)))
    hats = np.transpose([np.interp(x, knots, hat) for hat in np.eye(len(knots))])
    return knots, np.linalg.lstsq(hats, y, rcond=None)[0]

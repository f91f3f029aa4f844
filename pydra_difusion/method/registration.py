"""Rigid registration of two images of one head, whose contrasts may differ.

A transform is a 4 × 4 matrix on voxel indices about the centre of the grid. It takes a place in
the fixed image to where the moving one shows the same anatomy.
"""

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

_SAMPLES = 12_000
_BLURS = (3.0, 0.8)  # voxels, from coarse to fine
_KNOTS = 12
_MIN_LENGTH = 6  # voxels along an axis, for motion along it to show


def register(
    fixed: np.ndarray, moving: np.ndarray, voxel_size: np.ndarray, shift: np.ndarray | None = None
) -> np.ndarray:
    """The transform under which `moving` is most nearly a function of `fixed`.

    That is the correlation ratio of Roche et al. (1998). The search starts from `shift`, in voxels.
    """
    long = np.array(fixed.shape) >= _MIN_LENGTH
    free = np.r_[long, np.roll(long, 1) & np.roll(long, 2)]  # a turn needs the two other axes
    pose = np.r_[np.zeros(3) if shift is None else shift * voxel_size * long, np.zeros(3)]
    places = _sample_head(fixed, long)
    if free.any() and places.shape[1] > 10 * _KNOTS:
        for blur in _BLURS:
            target, source = (_smoothed(image, blur, voxel_size) for image in (fixed, moving))
            pose = _refined(target, source, places, voxel_size, pose, free)
    return _transform(pose, voxel_size)


def offset_of_centres(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """The shift in voxels from the centre of one head to that of the other."""
    return _centre(moving) - _centre(fixed)


def moved(transform: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Where `transform` takes the (axis, voxel) indices `places`."""
    centre = (np.array(shape)[:, None] - 1) / 2
    return transform[:3, :3] @ (places - centre) + transform[:3, 3:] + centre


def resampled(moving: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """`moving` on the grid of the fixed image, by cubic interpolation."""
    origin = moved(transform, np.zeros((3, 1)), moving.shape)[:, 0]
    return ndimage.affine_transform(moving, transform[:3, :3], origin, mode="nearest")


def rotation_of(transform: np.ndarray, voxel_size: np.ndarray) -> np.ndarray:
    """The nearest 3 × 3 rotation, in millimetres along the grid's axes."""
    left, _, right = np.linalg.svd(voxel_size[:, None] * transform[:3, :3] / voxel_size)
    return left @ right


def _refined(
    fixed: np.ndarray,
    moving: np.ndarray,
    places: np.ndarray,
    voxel_size: np.ndarray,
    pose: np.ndarray,
    free: np.ndarray,
) -> np.ndarray:
    own = _values(fixed, places)
    knots = np.unique(np.quantile(own, np.linspace(0, 1, _KNOTS)))
    curves = np.linalg.qr(np.transpose([np.interp(own, knots, k) for k in np.eye(len(knots))]))[0]

    def stepped(step: np.ndarray) -> np.ndarray:
        return pose + np.eye(6)[:, free] @ step

    def misfit(step: np.ndarray) -> np.ndarray:
        there = moved(_transform(stepped(step), voxel_size), places, fixed.shape)
        values = _values(moving, there)
        return (values - curves @ (curves.T @ values)) / (values.std() or 1)

    start = np.zeros(free.sum())
    found = optimize.least_squares(misfit, start, loss="soft_l1", f_scale=0.2, ftol=1e-5)
    return stepped(found.x)


def _transform(pose: np.ndarray, voxel_size: np.ndarray) -> np.ndarray:
    """Of a shift in millimetres and a rotation vector in degrees."""
    transform = np.eye(4)
    turn = Rotation.from_rotvec(pose[3:], degrees=True).as_matrix()
    transform[:3] = np.c_[turn * voxel_size, pose[:3]] / voxel_size[:, None]
    return transform


def _sample_head(image: np.ndarray, long: np.ndarray) -> np.ndarray:
    """Places in and around the head. They lie off the grid, so that no pose is spared blurring."""
    inner = tuple(slice(1, -1) if is_long else slice(None) for is_long in long)
    around = np.argwhere(ndimage.maximum_filter(_head(image), 5)[inner]) + long
    rng = np.random.default_rng(0)
    places = rng.permutation(around)[:_SAMPLES]
    return (places + long * rng.uniform(-0.5, 0.5, places.shape)).T


def _head(image: np.ndarray) -> np.ndarray:
    return image > image.mean()


def _centre(image: np.ndarray) -> np.ndarray:
    head = _head(image)
    return np.array(ndimage.center_of_mass(head)) if head.any() else np.zeros(3)


def _smoothed(image: np.ndarray, voxels: float, voxel_size: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(image, voxels * voxel_size.min() / voxel_size, mode="nearest")


def _values(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(image, places, float, order=1, mode="nearest")

"""Head motion, coil combination and phase, for a phantom. Series are (x, y, z, volume)."""

import attrs
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from pydra_difusion.evaluation.phantom import Phantom


def moved(phantom: Phantom, voxels: float, seed: int = 0) -> Phantom:
    """Simulate rigid motion of about so many `voxels`, and eddy-current shear, in each volume."""
    rng = np.random.default_rng([seed, 1])
    table = phantom.gradients
    assert table.bvecs is not None
    centre = (np.array(phantom.brain.shape) - 1) / 2
    clean = np.empty_like(phantom.clean)
    for index, (b, direction) in enumerate(zip(table.bvals, table.bvecs, strict=True)):
        shift, turn = rng.normal(0, voxels / 2, (2, 3))
        matrix = Rotation.from_rotvec(turn / centre.max()).as_matrix()
        matrix[1] += voxels / 2 * np.sqrt(b / 1000) * direction / centre.max()
        offset = centre - matrix @ centre + shift
        clean[..., index] = ndimage.affine_transform(
            phantom.clean[..., index], matrix, offset, mode="nearest"
        ).clip(0)
    return from_coils(attrs.evolve(phantom, clean=clean), 1, seed)


def from_coils(phantom: Phantom, coils: int, seed: int = 0) -> Phantom:
    """Simulate a new acquisition: the root sum of squares of `coils`, each with noise of σ."""
    rng = np.random.default_rng([seed, 2])
    signal = phantom.clean / phantom.sigma
    noisy = phantom.sigma * np.sqrt(rng.noncentral_chisquare(2 * coils, signal**2))
    return attrs.evolve(phantom, noisy=noisy.astype(np.float32))


def complex_series(phantom: Phantom, roughness: float = 1, seed: int = 0) -> np.ndarray:
    """Simulate a complex acquisition, in which each slice of each volume has its own phase.

    The phase is a ramp from the head's motion, broad swirls, and at the centre fine ones from the
    pulsing of the ventricles. All grow with the gradient, and the swirls with `roughness`.
    """
    rng = np.random.default_rng([seed, 3])
    shape = phantom.clean.shape

    def swirls(width: float) -> np.ndarray:
        field = ndimage.gaussian_filter(
            rng.standard_normal(shape, np.float32), (width, width, 0, 0)
        )
        return field / field.std()

    x, y = (
        np.linspace(-1, 1, n).reshape(-1, *[1] * (3 - axis)) for axis, n in enumerate(shape[:2])
    )
    along_x, along_y, offset = rng.normal(0, 2, (3, *shape[2:]))
    pulsation = np.exp(-(x**2 + y**2) / (2 * 0.2**2)) * swirls(1.5)
    of_motion = along_x * x + along_y * y + roughness * (0.5 * swirls(6) + pulsation)
    phase = offset + 2 * x * y + np.sqrt(phantom.gradients.bvals / 1000) * of_motion
    real, imaginary = rng.normal(0, phantom.sigma, (2, *shape))
    return (phantom.clean * np.exp(1j * phase) + real + 1j * imaginary).astype(np.complex64)

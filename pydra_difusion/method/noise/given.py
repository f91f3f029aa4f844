"""The user's own noise: a map of σ, or volumes that hold nothing but noise."""

from typing import NamedTuple

import attrs
import numpy as np
from scipy import ndimage

from pydra_difusion.method.noise.estimate import magnitude_std
from pydra_difusion.method.noise.model import HARMFUL, Noise
from pydra_difusion.method.noise.patches import fill_from_nearest
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.support.errors import InputError

_VALUES_A_SIGMA = 600  # averaged for each σ, which is then good to 3%
_SAME_LEVEL = 0.15  # relative; by how much two estimates of one σ may differ
_OF_BOTH_CHANNELS = (
    "The given noise map is √2 times the measured noise, as dwidenoise's map of complex data is. "
    "It was divided by √2 to give the σ of each real channel, and the result can be used."
)


class GivenNoise(NamedTuple):
    """An (x, y, z, volume) image on the scan's grid, and its name."""

    name: object
    values: np.ndarray


def with_given_noise(measured: Noise, given: GivenNoise, stack: Stack) -> Noise:
    """`measured`, with the user's σ in the place of its own. Its correlations and levels stay."""
    sigma = _sigma_of(given, stack, measured.coils)
    notes = [] if measured.lowered_by > 1 else list(measured.notes)
    over_given = 1.0
    if not measured.failure:
        over_measured = np.median((sigma / measured.sigma)[stack.tissue])
        ratio = over_measured / measured.lowered_by  # to the most that the scan can hold
        is_map_of_complex = stack.scan.complex_data is not None and given.values.shape[3] == 1
        if is_map_of_complex and abs(ratio / np.sqrt(2) - 1) < _SAME_LEVEL:
            sigma /= np.sqrt(2)
            over_measured /= np.sqrt(2)
            notes.append(_OF_BOTH_CHANNELS)
        elif ratio > HARMFUL:
            cause = f"gives {ratio:.1f} times the noise that the scan can hold, which would harm it"
            hint = "Give the σ of each real channel in the scan's own units, or leave it out"
            raise InputError(given.name, cause, hint)
        if over_measured < 1 / HARMFUL:
            notes.append(
                f"The given noise level is only {over_measured:.2f} times the measured one, so "
                "some noise may remain. The result can be used. To remove more, leave out the "
                "given noise level."
            )
        elif measured.lowered_by == 1:
            over_given = float(1 / over_measured)
    return attrs.evolve(
        measured,
        sigma=sigma.astype(np.float32),
        magnitude_std=magnitude_std(sigma, measured.levels, measured.coils, stack),
        lowered_by=1,
        confidence=1,
        notes=tuple(notes),
        failure=None,
        given=True,
        measured_over_given=over_given,
    )


def _sigma_of(given: GivenNoise, stack: Stack, coils: float) -> np.ndarray:
    if given.values.shape[:3] != stack.scan.data.shape[:3]:
        cause = f"has {given.values.shape[:3]} voxels and the scan has {stack.scan.data.shape[:3]}"
        raise InputError(given.name, cause, "Give one on the scan's own grid")
    values = stack.from_image(given.values)
    values = np.where(np.isfinite(values), values, 0)
    known = np.asarray(values.any(0))
    if known[stack.tissue].mean() < 0.5:
        raise InputError(
            given.name, "is 0 in most of the tissue", "Give a map that covers the scan"
        )
    if _is_map(values, known):
        sigma = values[0]
    else:  # by the mean square, of which each real channel has a share of σ²
        is_real = not np.iscomplexobj(values) and values.min() < 0
        channels = 1 if is_real else 2 if np.iscomplexobj(values) else 2 * coils
        side = int(np.cbrt(_VALUES_A_SIGMA / (len(values) * channels))) | 1
        power = np.mean(abs(values).astype(float) ** 2, 0) / channels
        total, count = (ndimage.uniform_filter(a, side + 2) for a in (power, known.astype(float)))
        sigma = np.sqrt(total.clip(0) / count.clip(1e-6))
    return fill_from_nearest(sigma, ~known)


def _is_map(values: np.ndarray, known: np.ndarray) -> bool:
    """One volume is a map unless it is as grainy as noise, whose neighbours differ by a half."""
    if len(values) > 1 or np.iscomplexobj(values) or values.min() < 0:
        return False
    both = known[..., 1:] & known[..., :-1]
    grain = np.median(abs(np.diff(values[0]))[both]) if both.any() else 0
    return bool(grain < 0.12 * np.median(values[0][known]))

"""Checking the network apart from the noise, and backing off toward the raw scan if it fails."""

from collections.abc import Sequence

import numpy as np

_NEAR_ENOUGH = 0.9  # a residual this close to the best size loses 1% of the gain
_TRIFLE, _WORTH_TELLING = 0.1, 0.25  # of the variance of the noise


def safe_fractions(
    residual: np.ndarray,
    noise_removed: np.ndarray,
    predictable: np.ndarray,
    groups: Sequence[np.ndarray],
) -> np.ndarray:
    """The fraction of its residual that each volume should lose: 1, unless a check fails.

    The error is least when that is the fraction of the residual's energy that is noise, and the
    scan is worse than raw when it is over twice that. Each of three checks bounds it: the noise
    has no more energy than 1; Stein's estimate of it, `noise_removed`; and what is `predictable`
    is no noise. `residual` is (voxel, volume) in units of the noise, and the others are by volume.
    """
    fractions = np.ones(residual.shape[1])
    for group in groups:
        energy = np.mean(residual[:, group] ** 2, dtype=float)
        if energy > 0:
            bound = min(1, noise_removed[group].mean(), energy - predictable[group].mean()) / energy
            if bound < _NEAR_ENOUGH:  # a trifle of gain is not worth the risk of a wrong σ
                fractions[group] = bound if max(bound, 0) ** 2 * energy > _TRIFLE else 0
    return fractions


def backing_off_note(
    residual: np.ndarray, fractions: np.ndarray, volumes: np.ndarray
) -> tuple[str, ...]:
    """A sentence, if much of the (voxel, volume) `residual` was given back."""
    given_back = np.mean((residual * (1 - fractions)) ** 2, 0)
    if not (told := given_back > _WORTH_TELLING).any():
        return ()
    return (
        f"The network failed its check on volumes {volumes[told].tolist()} (from 0), so the result "
        f"was backed off toward the raw scan, by up to {1 - fractions[told].min():.0%}.",
    )

"""The noise schedule and what follows from it, in float64. Index t runs from 0 to T."""

import numpy as np

T = 1000
_FLAT_STEPS, _FLAT_BETA, _LAST_BETA = 300, 5e-5, 1e-2

BETA = np.r_[
    0, np.full(_FLAT_STEPS, _FLAT_BETA), np.linspace(_FLAT_BETA, _LAST_BETA, T - _FLAT_STEPS)
]
ALPHA_BAR = np.cumprod(1 - BETA)

Steps = int | np.ndarray


def lambdas(t: Steps) -> tuple[np.ndarray, np.ndarray]:
    """λ₁ and λ₂ at steps t ≥ 1 (Eq. 5): the weights of Fusion, and of a reverse step."""
    before, now = ALPHA_BAR[t - 1], ALPHA_BAR[t]
    return np.sqrt(before) * BETA[t] / (1 - now), np.sqrt(1 - BETA[t]) * (1 - before) / (1 - now)


def run_walk(t_c: int, t_r: int, p: int) -> list[int]:
    """The steps τ (Eq. 11): run from `t_c` in strides of `p`, then walk from `t_r` to 1.

    >>> run_walk(12, 3, 4)
    [12, 11, 7, 3, 2, 1]
    """
    return sorted({*range(1, t_r), *range(t_r, t_c, p), t_c}, reverse=True)

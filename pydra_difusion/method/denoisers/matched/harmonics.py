"""A scan's volumes as spherical harmonics plus noise, with the power of each order its own.

By the addition theorem, order l makes two directions covary as the Legendre polynomial P_l of
their cosine. How strongly, within and between shells, is fitted to the scan by maximum likelihood.
So an order that holds little signal gets little weight, and one shell informs another.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import eval_legendre

MIN_DIRECTIONS = 8
_ORDERS = (0, 2, 4, 6, 8)
_MAX_LOAD = 0.8  # coefficients for each volume; the rest tells the noise from the signal
_ROUNDS = 200


class Shell(NamedTuple):
    """Places of volumes that share a b-value, and the highest order that is fitted to them."""

    volumes: np.ndarray
    order: int


class Harmonics(NamedTuple):
    """The fit. Its matrices take and give volumes in units of `scale`."""

    scale: np.ndarray  # of each volume: the spread of what the harmonics leave unexplained
    parts: dict[int, np.ndarray]  # (volume, volume): measurements to each order's fitted signal


def highest_order(directions: int) -> int:
    """The highest order that a shell can support.

    >>> [highest_order(count) for count in (6, 12, 30, 64)]
    [0, 2, 4, 8]
    """
    fitting = (n for n in _ORDERS if (n + 1) * (n + 2) / 2 <= _MAX_LOAD * directions)
    return max(fitting, default=0)


def fit_harmonics(signals: np.ndarray, bvecs: np.ndarray, shells: Sequence[Shell]) -> Harmonics:
    """Fit (voxel, volume) `signals` by expectation-maximisation. Every volume is in a shell."""
    member = np.zeros((signals.shape[1], len(shells)))  # which shell each volume is in
    for number, shell in enumerate(shells):
        member[shell.volumes, number] = 1
    sizes = member.sum(0)
    orders = np.array([shell.order for shell in shells])
    moments = signals.T @ signals / len(signals)
    cosines = (bvecs @ bvecs.T).clip(-1, 1)
    legendre = {n: eval_legendre(n, cosines) for n in _ORDERS if n <= orders.max()}

    least = 1e-10 * moments.diagonal().max()  # keeps the fit of noise-free data well posed
    spread = np.array([signals[:, shell.volumes].var(1, ddof=1).mean() for shell in shells])
    noise = (spread / 2).clip(least)
    power = {n: np.diag(spread * (orders >= n) / 2**n) for n in legendre}  # (shell, shell)
    power[0] = (member / sizes).T @ moments @ (member / sizes)

    def covariances() -> tuple[dict[int, np.ndarray], np.ndarray]:
        signal = {n: member @ power[n] @ member.T * legendre[n] for n in legendre}
        return signal, np.linalg.inv(sum(signal.values()) + np.diag(member @ noise))

    for _ in range(_ROUNDS):
        _, precision = covariances()
        excess = precision @ moments @ precision - precision
        for n, before in power.items():
            change = before @ member.T @ (excess * legendre[n]) @ member @ before
            power[n] = before + (change + change.T) / 2 / (2 * n + 1)
        noise = (noise + noise**2 * (excess.diagonal() @ member) / sizes).clip(least)

    signal, precision = covariances()
    scale = np.sqrt(member @ noise)
    parts = {n: part @ precision * scale / scale[:, None] for n, part in signal.items()}
    return Harmonics(scale, parts)

"""The paper's own figures."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

NOISY = "noisy"
#: By CSNR, the seconds a slice with Run-Walk and with DDPM, on an RTX 3090.
SECONDS = {
    0.04: (0.0395, 0.327),
    0.045: (0.115, 0.739),
    0.05: (0.626, 2.01),
    0.055: (1.08, 5.48),
    0.06: (1.11, 6.97),
    1: (1.18, 11.5),
}


class Published(NamedTuple):
    """Its tables. Their rows are NOISY and the methods, by their names in the registry."""

    table_1: Mapping[str, Sequence[Sequence[float]]]  # PSNR and SSIM at each level of noise
    r_squared: Mapping[str, Sequence[float]]
    map_psnr: Mapping[str, Sequence[float]]
    map_ssim: Mapping[str, Sequence[float]]
    snr_and_cnr: Mapping[str, Sequence[float]]

"""What is kept only so that the files of earlier releases give what they gave.

`Noise.smooth_std` serves that alone too.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import attrs

if TYPE_CHECKING:
    from pydra_difusion.method.prepare.prepared import PreparedScan

_FLOOR_KEPT: dict[str, object] = {"rician": False, "coils": 1}
#: What each version of the settings file implies, of the settings that it did not know.
IMPLIED_BY_SETTINGS: dict[object, dict[str, object]] = {
    1: {**_FLOOR_KEPT, "detail": 0, "init": "random", "twin_network": "unet"},
    2: {**_FLOOR_KEPT, "detail": 0},
    3: _FLOOR_KEPT,
}
#: The same for a model, which lists every setting that its version knew.
IMPLIED_BY_MODELS = {"twin_network": "unet", "align": False, "detail": 0}


def as_in_version_1(scan: PreparedScan) -> PreparedScan:
    """A scan as those models knew it: one smooth map of noise for all volumes, none aligned."""
    noise, level = scan.noise, (scan.levels**-2).mean() ** -0.5
    std = noise.magnitude_std if noise.smooth_std is None else noise.smooth_std
    maps = {"magnitude_std": std * level, "sigma": noise.sigma * level, "levels": noise.levels**0}
    return type(scan)(scan.stack, attrs.evolve(noise, **maps), scan.phase)

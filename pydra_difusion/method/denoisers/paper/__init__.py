"""`paper`: x is a slice of one volume, and x' that slice of the volume before, as published."""

import functools

import attrs

from pydra_difusion.method.entry import DIFUSION, PUBLISHED, Entry, Preset

_CSNR = 0.04
_preset = functools.partial(Preset, csnr=_CSNR)

ENTRY = Entry(
    name="paper",
    summary="Di-Fusion as published",
    implementation=f"{__name__}.denoiser:Paper",
    methods_text=(
        "the diffusion model Di-Fusion (Wu et al., ICLR 2025), which leaves the b = 0 volumes of "
        "a weighted series as they are"
    ),
    training_text=("pairs of consecutive volumes of this protocol"),
    citations=(DIFUSION,),
    recipes={
        "fast": _preset(steps=300, width=16, depth=1, flips=1),
        "default": _preset(steps=1000, width=16, depth=2, flips=4),
        "best": _preset(steps=6000, width=32, depth=2, flips=4),
        "published": attrs.evolve(PUBLISHED, csnr=_CSNR, flips=4),
    },
    shardable=True,
)

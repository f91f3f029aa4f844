"""`paper`: x is a slice of one volume, and x' that slice of the volume before, as published."""

import functools

from pydra_difusion.method.entry import DIFUSION, Entry, Preset

_preset = functools.partial(Preset, csnr=0.04, t_r=50, p=10)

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
    presets={
        "fast": _preset(steps=300, width=16, depth=1, flips=1),
        "default": _preset(steps=1000, width=16, depth=2, flips=4),
        "best": _preset(steps=6000, width=32, depth=2, flips=4),
        "published": _preset(
            steps=100_000,
            width=32,
            depth=2,
            flips=4,
            batch=32,
            crop=4096,  # whole slices
            learning_rate=1e-4,
            network="sr3",
            optimiser="adam",
            uniform_slices=True,
            width_multiple=32,
        ),
    },
    shardable=True,
)

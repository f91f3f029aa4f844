"""`matched`: x' is the prediction of x's own direction from the other volumes."""

import functools

from pydra_difusion.method.entry import DETAIL, DIFUSION, Entry, Preset

_preset = functools.partial(Preset, detail=DETAIL, rician=True, csnr=1, t_r=6, p=1000)

ENTRY = Entry(
    name="matched",
    summary="Di-Fusion that pairs each volume with its prediction from the others",
    implementation=f"{__name__}.denoiser:Matched",
    methods_text=(
        "the diffusion model Di-Fusion (Wu et al., ICLR 2025), on each shell that has directions "
        "enough to predict a volume from the others"
    ),
    training_text=(
        "volumes of this protocol, each paired with its leave-one-out prediction by spherical "
        "harmonics"
    ),
    citations=(DIFUSION,),
    recipes={
        "fast": _preset(steps=300, width=16, depth=1),
        "default": _preset(steps=1200, width=16, depth=1),
        "best": _preset(steps=4000, width=32, depth=2, flips=2),
    },
    calibrated=True,
    shardable=True,
    needs_noise=False,
)

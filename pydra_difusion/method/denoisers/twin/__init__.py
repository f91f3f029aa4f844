"""`twin`: two measurements made from one scan and its own noise."""

import functools

from pydra_difusion.method.entry import DIFUSION, Citation, Entry, Preset

_preset = functools.partial(Preset, csnr=1, t_r=20, p=140)

ENTRY = Entry(
    name="twin",
    summary="pairs made from the scan and its own noise",
    implementation=f"{__name__}.denoiser:Twin",
    methods_text=(
        "the self-supervised diffusion model Di-Fusion (Wu et al., ICLR 2025), trained on "
        "Recorrupted-to-Recorrupted pairs (Pang et al., CVPR 2021) of the scan's principal "
        "components"
    ),
    citations=(
        DIFUSION,
        Citation(
            "pang2021r2r",
            "Pang et al. (2021). Recorrupted-to-Recorrupted: Unsupervised Deep Learning for Image "
            "Denoising. CVPR.",
        ),
    ),
    presets={
        "fast": _preset(steps=120, width=32, depth=1, flips=1, batch=6),
        "default": _preset(steps=700, width=48, depth=1, flips=2),
        "best": _preset(steps=2000, width=64, depth=2, flips=2),
    },
    joint=True,
)

"""`twin`: two measurements made from one scan and its own noise."""

import functools

from pydra_difusion.method.entry import DIFUSION, Citation, Entry, Preset

START_WIDTH = 48
_preset = functools.partial(Preset, width=START_WIDTH, flips=2, csnr=1, t_r=20, p=140)
_SMALL = _preset(steps=120, width=32, flips=1, batch=6)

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
        "fast": _preset(steps=0, batch=6, flips=1, from_nothing=_SMALL),
        "default": _preset(steps=380, from_nothing=_preset(steps=700)),
        "best": _preset(steps=2000, width=64, depth=2),
    },
    joint=True,
    start_width=START_WIDTH,
)

"""`twin`: two measurements made from one scan and its own noise."""

import functools

from pydra_difusion.method.entry import DETAIL, DIFUSION, Citation, Entry, Muon, Preset

START_WIDTH = 48
_unet = functools.partial(
    Preset, width=START_WIDTH, detail=DETAIL, rician=True, csnr=1, t_r=20, p=140
)
_flat = functools.partial(_unet, twin_network="flat", width=64, batch=16, crop=16)
# On quiet and two-shell phantoms, many small crops, a high rate and a strong decay did best.
_pretrained_flat = functools.partial(
    _flat,
    crop=12,
    learning_rate=0.05,
    muon=Muon(momentum=0.8, iterations=3, weight_decay=0.3, lr_decay=0.5),
)

#: By preset, and by what training starts from. `recipe.choose_recipe` picks the row for a scan.
RECIPES = {
    "fast": _unet(steps=0, batch=6, crop=26, planted_sites=250),
    "fast, shipped flat": _pretrained_flat(steps=50, batch=24),
    "fast, random flat": _flat(steps=120, batch=12),
    "fast, random unet": _unet(steps=120, width=32, batch=6),
    "default": _unet(
        steps=150,
        batch=6,
        crop=16,
        learning_rate=0.02,
        # So short a run is limited by the noise of its gradients, which averaging takes out.
        muon=Muon(momentum=0.7, iterations=3, adam_fraction=0.06, lr_decay=0.1),
        averaged=0.3,
        check_every=25,
        min_gain=0.005,  # of σ², tuned on the real scans and on phantoms
        fine_level_only=True,
    ),
    "default, shipped flat": _pretrained_flat(steps=140, batch=28),
    "default, random flat": _flat(
        steps=240, learning_rate=0.035, muon=Muon(momentum=0.8, iterations=3)
    ),
    "default, random unet": _unet(steps=700),
    "best": _unet(
        steps=1800,
        twin_network="both",
        width=64,
        batch=12,
        crop=24,
        flips=2,
        muon=Muon(weight_decay=0.1),
    ),
    "best, random unet": _unet(steps=2000, width=64, depth=2, flips=2),
}

ENTRY = Entry(
    name="twin",
    summary="a variant of Di-Fusion that trains on pairs made by adding noise to the scan",
    implementation=f"{__name__}.denoiser:Twin",
    methods_text=(
        "twin, a variant of the diffusion model Di-Fusion (Wu et al., ICLR 2025) that is this "
        "software's own and works on the scan's principal components"
    ),
    training_text=(
        "Recorrupted-to-Recorrupted pairs (Pang et al., CVPR 2021) of noisy data of this protocol"
    ),
    citations=(
        DIFUSION,
        Citation(
            "pang2021r2r",
            "Pang et al. (2021). Recorrupted-to-Recorrupted: Unsupervised Deep Learning for Image "
            "Denoising. CVPR.",
        ),
    ),
    recipes=RECIPES,
    calibrated=True,
    joint=True,
    has_error_bars=True,
    start_width=START_WIDTH,
)

"""`twin`: two measurements made from one scan and its own noise."""

import functools

from pydra_difusion.method.entry import DETAIL, DIFUSION, Citation, Entry, Muon, Preset

START_WIDTH = 48
_unet = functools.partial(
    Preset, width=START_WIDTH, flips=2, detail=DETAIL, rician=True, csnr=1, t_r=20, p=140
)
_tuned = functools.partial(_unet, batch=6, crop=26)
_flat = functools.partial(_unet, twin_network="flat", width=64, batch=16, crop=16, flips=1)
# On quiet and two-shell phantoms, many small crops, a high rate and a strong decay did best.
_tuned_flat = functools.partial(
    _flat,
    crop=12,
    learning_rate=0.05,
    muon=Muon(momentum=0.8, iterations=3, weight_decay=0.3, cool_down=0.5),
)

ENTRY = Entry(
    name="twin",
    summary="pairs made from the scan and its own noise",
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
    presets={
        "fast": _tuned(
            steps=0,
            flips=1,
            flat=_tuned_flat(steps=50, batch=24),
            from_nothing=_flat(steps=120, batch=12),
            unet_from_nothing=_unet(steps=120, width=32, flips=1, batch=6),
        ),
        "default": _tuned(
            steps=150,
            crop=16,
            learning_rate=0.02,
            # So short a run is limited by the noise of its gradients, which averaging takes out.
            muon=Muon(momentum=0.7, iterations=3, adam_fraction=0.06, cool_down=0.1),
            averaged=0.3,
            fine_level_only=True,
            flat=_tuned_flat(steps=140, batch=28),
            from_nothing=_flat(
                steps=240, learning_rate=0.035, muon=Muon(momentum=0.8, iterations=3)
            ),
            unet_from_nothing=_unet(steps=700),
        ),
        "best": _tuned(
            steps=1800,
            twin_network="both",
            width=64,
            batch=12,
            crop=24,
            muon=Muon(weight_decay=0.1),
            unet_from_nothing=_unet(steps=2000, width=64, depth=2),
        ),
    },
    joint=True,
    has_error_bars=True,
    start_width=START_WIDTH,
)

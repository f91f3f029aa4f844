"""The learned denoisers that the paper compares itself with. Each takes one volume at a time."""

import functools

import attrs

from pydra_difusion.method.entry import PUBLISHED, Citation, Entry, Preset

_published = functools.partial(attrs.evolve, PUBLISHED)


def _entry(
    implementation: str,
    title: str,
    cited: Citation,
    how: str = "one volume at a time",
    trains: bool = True,
    **presets: Preset,
) -> Entry:
    authors_and_year = cited.text.partition(").")[0].replace("(", "")
    return Entry(
        name=implementation.partition(":")[0],
        summary=title,
        implementation=f"{__name__}.{implementation}",
        methods_text=f"a reimplementation of {title} ({authors_and_year}), {how}",
        training_text="noisy images of this protocol" if trains else "",
        citations=(cited,),
        recipes=presets,
        shardable=True,
    )


ENTRIES = (
    _entry(
        "ddm2:Ddm2",
        "DDM2",
        Citation(
            "xiang2023ddm2",
            "Xiang et al. (2023). DDM2: Self-Supervised Diffusion MRI Denoising with Generative "
            "Diffusion Models. ICLR.",
        ),
        how="which leaves the b = 0 volumes of a weighted series as they are",
        fast=Preset(steps=120, passes=2),
        default=Preset(steps=1000, passes=4),
        published=_published(steps=110_000, passes=1000, flips=4),
    ),
    _entry(
        "noisier2noise:Noisier2Noise",
        "Noisier2Noise",
        Citation(
            "moran2020noisier2noise",
            "Moran et al. (2020). Noisier2Noise: Learning to Denoise from Unpaired Noisy Data. "
            "CVPR.",
        ),
        how="applied to each measured volume and not, as in the original, to a noisier copy",
        fast=Preset(steps=120),
        default=Preset(steps=1000, flips=4),
        published=_published(),
    ),
    _entry(
        "r2r:R2R",
        "Recorrupted-to-Recorrupted",
        Citation(
            "pang2021r2r",
            "Pang et al. (2021). Recorrupted-to-Recorrupted: Unsupervised Deep Learning for Image "
            "Denoising. CVPR.",
        ),
        fast=Preset(steps=120, passes=2),
        default=Preset(steps=1000, passes=4),
        published=_published(
            network="dncnn",
            width=64,
            width_multiple=1,
            batch=128,
            crop=40,
            learning_rate=1e-3,
            passes=50,
        ),
    ),
    _entry(
        "noise2score:Noise2Score",
        "Noise2Score",
        Citation(
            "kim2021noise2score",
            "Kim and Ye (2021). Noise2Score: Tweedie's Approach to Self-Supervised Image "
            "Denoising without Clean Images. NeurIPS.",
        ),
        fast=Preset(steps=120),
        default=Preset(steps=1000, flips=4),
        published=_published(),
    ),
    _entry(
        "neighbor2neighbor:Neighbor2Neighbor",
        "Neighbor2Neighbor",
        Citation(
            "huang2021neighbor2neighbor",
            "Huang et al. (2021). Neighbor2Neighbor: Self-Supervised Denoising from Single Noisy "
            "Images. CVPR.",
        ),
        fast=Preset(steps=120),
        default=Preset(steps=1000, crop=40, flips=4),
        published=_published(learning_rate=3e-4),
    ),
    _entry(
        "dip:DeepImagePrior",
        "Deep Image Prior",
        Citation("ulyanov2018dip", "Ulyanov et al. (2018). Deep Image Prior. CVPR."),
        how="which fits a network to each slice of each volume",
        trains=False,
        fast=Preset(steps=70, learning_rate=0.08, csnr=0.8),
        default=Preset(steps=150, learning_rate=0.06, csnr=0.8),
        published=_published(steps=3000, csnr=0.8),
    ),
)

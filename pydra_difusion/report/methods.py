"""The paragraph that a user cites."""

from collections.abc import Iterable

from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.support.files import Json
from pydra_difusion.support.version import __version__

BIBTEX = """@inproceedings{wu2025difusion,
  author = {Wu and Kong and Jiang and Zhou},
  title = {Self-Supervised Diffusion {MRI} Denoising via Iterative and Stable Refinement},
  booktitle = {International Conference on Learning Representations},
  year = {2025}
}"""

#: What an evaluation cites, besides its denoisers.
EVALUATION_CITATIONS = {
    "dipy": (
        "Garyfallidis et al. (2014). Dipy, a library for the analysis of diffusion MRI data. "
        "Frontiers in Neuroinformatics."
    ),
    "csd": (
        "Tournier et al. (2007). Robust determination of the fibre orientation distribution in "
        "diffusion MRI. NeuroImage."
    ),
    "fbc": (
        "Portegies et al. (2015). Improving fiber alignment in HARDI by combining contextual PDE "
        "flow with constrained spherical deconvolution. PLoS ONE."
    ),
}


def denoising_methods(method: str, preset: str, rician: bool) -> str:
    """How a scan was denoised."""
    entry = REGISTRY[method]
    floor = ", and the noise floor was removed" if rician else ""
    return (
        f"DWI data were denoised with {entry.methods_text}, using pydra-difusion {__version__}"
        f"{f' (preset {preset})' if entry.reusable else ''}{floor}. "
    )


def citations(methods: Iterable[str]) -> list[str]:
    """What to cite for those of `methods` that are denoisers, each publication once."""
    entries = (REGISTRY[name] for name in methods if name in REGISTRY)
    return list(dict.fromkeys(cited.text for entry in entries for cited in entry.citations))


def evaluation_methods(evaluation: Json) -> str:
    """How the arms were scored, from the fields of `EvaluationSettings`."""
    return (
        "All series were scored with DIPY (Garyfallidis et al. 2014) in regions found once "
        "on the raw scan. "
        "The tensor and constrained spherical deconvolution (Tournier et al. 2007) were "
        "cross-validated over "
        f"{evaluation['folds']} folds of directions, with each denoiser run again without "
        "each fold. "
        "Probabilistic streamlines were scored by fibre-to-bundle coherence (Portegies et "
        "al. 2015)."
    )

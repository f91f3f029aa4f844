"""The paragraph that a user cites."""

from typing import Any

from pydra_difusion.version import __version__

BIBTEX = """@inproceedings{wu2025difusion,
  author = {Wu and Kong and Jiang and Zhou},
  title = {Self-Supervised Diffusion {MRI} Denoising via Iterative and Stable Refinement},
  booktitle = {International Conference on Learning Representations},
  year = {2025}
}"""

CITATIONS = {
    "difusion": (
        "Wu, Kong, Jiang and Zhou (2025). Self-Supervised Diffusion MRI Denoising via Iterative "
        "and Stable Refinement. ICLR."
    ),
    "twin": (
        "Pang et al. (2021). Recorrupted-to-Recorrupted: Unsupervised Deep Learning for Image "
        "Denoising. CVPR."
    ),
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
    "mppca": (
        "Veraart et al. (2016). Denoising of diffusion MRI using random matrix theory. NeuroImage."
    ),
    "patch2self": (
        "Fadnavis et al. (2020). Patch2Self: Denoising Diffusion MRI with Self-Supervised "
        "Learning. NeurIPS."
    ),
}


def denoising_methods(settings: dict[str, Any]) -> str:
    """How a scan was denoised, from the fields of `Settings`."""
    pairs = {
        "twin": (
            "with training pairs made from the scan and its own measured noise (Pang et al., "
            "CVPR 2021)"
        ),
        "paper": "with consecutive volumes as training pairs, as published",
    }
    floor = ", and the Rician noise floor was removed" if settings["rician"] else ""
    return (
        "DWI data were denoised with the self-supervised diffusion model Di-Fusion (Wu et "
        "al., ICLR 2025), "
        f"{pairs[settings['method']]}, as implemented in pydra-difusion {__version__} "
        f"(preset {settings['preset']}){floor}. "
    )


def evaluation_methods(evaluation: dict[str, Any]) -> str:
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

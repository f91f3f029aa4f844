"""The denoisers in common use. They keep no model, and only dwidenoise has settings."""

import functools

from pydra_difusion.method.entry import Citation, Entry, Preset

_entry = functools.partial(
    Entry, recipes=dict.fromkeys(("fast", "default", "best"), Preset()), reusable=False
)
_MPPCA = Citation(
    "veraart2016mppca",
    "Veraart et al. (2016). Denoising of diffusion MRI using random matrix theory. NeuroImage.",
)
_PATCH2SELF = Citation(
    "fadnavis2020patch2self",
    "Fadnavis et al. (2020). Patch2Self: Denoising Diffusion MRI with Self-Supervised Learning. "
    "NeurIPS.",
)

ENTRIES = (
    _entry(
        name="mppca",
        summary="DIPY's MP-PCA",
        implementation=f"{__name__}.denoisers:Mppca",
        methods_text="DIPY's Marchenko-Pastur PCA (Veraart et al. 2016)",
        citations=(_MPPCA,),
    ),
    _entry(
        name="dwidenoise",
        summary="your own copy of MRtrix3's MP-PCA, which is licensed for non-commercial use only",
        implementation=f"{__name__}.denoisers:Dwidenoise",
        methods_text="MRtrix3's dwidenoise, a Marchenko-Pastur PCA (Veraart et al. 2016)",
        citations=(_MPPCA,),
        own_settings=("extent", "estimator"),
        program=("dwidenoise", "MRtrix3"),
    ),
    _entry(
        name="patch2self",
        summary="DIPY's Patch2Self",
        implementation=f"{__name__}.patch2self:Patch2Self",
        methods_text="DIPY's Patch2Self (Fadnavis et al. 2020)",
        citations=(_PATCH2SELF,),
    ),
    *(
        _entry(
            name=f"patch2self_{suffix}",
            summary=f"Patch2Self with {change}",
            implementation=f"{__name__}.patch2self:{implementation}",
            methods_text=f"Patch2Self (Fadnavis et al. 2020) with {change}",
            citations=(_PATCH2SELF,),
        )
        for suffix, implementation, change in (
            ("ridge", "Ridge", "ridge regression"),
            ("lasso", "Lasso", "the lasso"),
            ("radius1", "RadiusOne", "patches of radius 1"),
        )
    ),
    _entry(
        name="patch2self2",
        summary="Patch2Self on a sketch",
        implementation=f"{__name__}.patch2self:Sketched",
        methods_text="Patch2Self2 (Fadnavis et al. 2024), sketched by leverage scores",
        citations=(
            Citation(
                "fadnavis2024patch2self2",
                "Fadnavis et al. (2024). Patch2Self2: Self-supervised Denoising on Coresets via "
                "Matrix Sketching. CVPR.",
            ),
        ),
    ),
    _entry(
        name="ascm",
        summary="DIPY's adaptive soft coefficient matching",
        implementation=f"{__name__}.denoisers:Ascm",
        methods_text="DIPY's adaptive soft coefficient matching (Coupé et al. 2012)",
        citations=(
            Citation(
                "coupe2012ascm",
                "Coupé et al. (2012). Adaptive multiresolution non-local means filter for "
                "three-dimensional magnetic resonance image denoising. IET Image Processing.",
            ),
        ),
    ),
)

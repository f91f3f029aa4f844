"""Self-supervised denoising of diffusion MRI with Di-Fusion."""

import os

from pydra_difusion.api import WithError, denoise, denoise_joined
from pydra_difusion.method.config import load_config
from pydra_difusion.settings import EvaluationSettings, Runtime, Settings
from pydra_difusion.support.errors import DifusionError, DifusionWarning, InputError
from pydra_difusion.support.version import CODE_VERSION, __version__

__all__ = [
    "CODE_VERSION",
    "DifusionError",
    "DifusionWarning",
    "EvaluationSettings",
    "InputError",
    "Runtime",
    "Settings",
    "WithError",
    "__version__",
    "denoise",
    "denoise_joined",
    "load_config",
]

if os.environ.get("DIFUSION_TELEMETRY") != "1":
    os.environ.setdefault("NO_ET", "1")  # Pydra and Nipype both obey it

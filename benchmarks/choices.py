"""What each part of the default earns: the same scan, denoised with one choice made otherwise."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

from benchmarks.cases import CASES, Case, known
from benchmarks.running import Rows
from pydra_difusion import DifusionWarning, denoise
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.method.denoisers.twin import regression

_NO_REGRESSION = "no regression"
_CHOICES: dict[str, tuple[Callable[[], Case], dict[str, dict[str, object]]]] = {
    "30 directions": (
        CASES["30 directions"],
        {
            "no training": {"steps": 0},
            _NO_REGRESSION: {},
            "with a mirror image": {"flips": 2},
            "`flat`": {"twin_network": "flat"},
            "`flat`, from nothing": {"init": "random"},
        },
    ),
    "two shells": (
        CASES["two shells"],
        {
            _NO_REGRESSION: {},
            "`flat`": {"twin_network": "flat"},
            "`flat`, from nothing": {"init": "random"},
        },
    ),
    "SNR 200": (
        CASES["SNR 200"],
        {
            "`unet`": {"init": "shipped"},
            "`flat`, from nothing": {"init": "random"},
            "the same, for as few steps": {"init": "random", "steps": 140},
        },
    ),
    "moving head": (CASES["moving head"], {"not aligned": {"align": False}}),
    "3 slices, 65 volumes": (
        lambda: known(make_phantom({1500: 64}, 1, 15, (48, 54, 3), 8)),
        {"trained all the same": {"steps": 300}},
    ),
}


def ablate(folder: Path) -> Rows:
    """All at the default ``--detail``, so that a gain is not bought with blur."""
    yield ["Case", "Choice", "Gain, dB", "Contrast kept"]
    for name, (make, choices) in _CHOICES.items():
        case = make()
        for place, (choice, options) in enumerate(({"the default": {}} | choices).items()):
            without = mock.patch.object(regression, "_RIDGE", 1e9)
            with (
                without if choice == _NO_REGRESSION else nullcontext(),
                warnings.catch_warnings(action="ignore", category=DifusionWarning),
            ):
                out = denoise(
                    case.data, case.table.bvals, case.table.bvecs, rician=False, **options
                )
            figures = case.judge(out)
            gain, contrast = figures["gain, dB"], figures["contrast kept"]
            yield ["" if place else name, choice, f"{gain:.2f}", f"{contrast:.3f}"]

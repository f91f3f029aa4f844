"""The methods paragraph for a user's paper. Each of its sentences rests on a fact of the run."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import attrs
import numpy as np

from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.settings import STARTS, Settings
from pydra_difusion.support.files import Json
from pydra_difusion.support.version import __version__
from pydra_difusion.support.words import listed, name_volumes

if TYPE_CHECKING:
    from pydra_difusion.method.model import Model

_FROM_SHIPPED = "weights that were pretrained on simulated scans with clean targets"
_FROM_MODEL, _FROM_RANDOM = "the weights of an earlier model", "random weights"
COMPLEX = "The magnitude and the phase were denoised together, as complex-valued data."
_SIGNED = "The result is the signed real part, after phase correction."
_MOTION = "Volumes were aligned for denoising only: the result is not corrected for head motion."
_MIN_BLEND = 0.01  # of the raw data in a volume, below which it is not called a blend

_PLANNED_FLOOR = "The noise floor of magnitude data was removed where that was safe."


def denoising_methods(run: Json) -> str:
    """Describe what was done to a scan, from its sidecar of any version."""
    version = run["versions"]["pydra-difusion"].partition("+")[0]
    if run["skip_reason"]:
        return f"DWI data were not denoised: pydra-difusion {version} returned them unchanged. "
    settings = run["settings"]
    return _paragraph(
        _method(settings, version),
        _training(settings, run["start_sha256"], run["steps_taken"], run["kept_step"]),
        _joined(run["joined"]) if run["joined"] else "",
        COMPLEX if run["phase"] else "",
        _SIGNED if run["phase"] and settings.get("output_type") == "real" else "",
        _MOTION if run["aligned"] else "",
        "Only the voxels of a mask were denoised." if "mask_sha256" in run["input"] else "",
        _floor(run) if run["floor_removed"] else "",
        _detail(run["detail"]) if run["detail"] else "",
        _check_for_harm(run),
    )


def planned_methods(settings: Settings, model: "Model | None" = None) -> str:
    """Describe what holds for any run with these settings, before it has run."""
    values = attrs.asdict(settings.resolved())
    if model:
        training = _training(values, model.start_sha256, len(model.losses), model.kept_step)
    else:
        training = _planned_training(settings)
    return _paragraph(
        _method(values, __version__),
        training,
        _planned_detail(values["detail"]) if values.get("detail") else "",
        _PLANNED_FLOOR if values["rician"] else "",
        "Volumes or series that could not be denoised, if any, were left as they were.",
    )


def _paragraph(*sentences: str) -> str:
    return "".join(f"{sentence} " for sentence in sentences if sentence)


def _joined(joined: Json) -> str:
    count = len(joined["series"])
    volumes = sum(each["volumes"] for each in joined["series"])
    return f"{count} series, of {volumes} volumes in all, were denoised as one."


def _method(settings: Json, version: str) -> str:
    entry = REGISTRY[settings["method"]]
    choices = ""
    if entry.reusable:
        stop = f"CSNR {settings['csnr']:g}" if settings["adaptive_stop"] else "no adaptive stop"
        choices = f" (preset {settings['preset']}{f', {stop}' if entry.has_csnr else ''})"
    return (
        f"DWI data were denoised with {entry.methods_text}, "
        f"using pydra-difusion {version}{choices}."
    )


def _training(settings: Json, start_sha256: str | None, steps: int, kept_step: int | None) -> str:
    """Describe the training, which may have been on other scans of this protocol."""
    start = _FROM_RANDOM
    if start_sha256:
        start = _FROM_SHIPPED if settings["init"] in STARTS else _FROM_MODEL
    if not steps:
        return f"The network had {start}, and was not trained further." if start_sha256 else ""
    if kept_step == 0:
        return (
            f"The network had {start}; {steps:,} steps of further training did not improve them "
            "on held-out voxels, and were discarded."
        )
    kept = ""
    if kept_step and kept_step < steps:
        kept = f"; the weights of step {kept_step:,} did best on held-out voxels, and were used"
    return (
        f"The network started from {start}, and was trained for {steps:,} steps on "
        f"{_training_data(settings['method'])}{kept}."
    )


def _planned_training(settings: Settings) -> str:
    """Describe the training with no count of steps: the scan decides that, and maybe the start."""
    if not settings.entry.training_text:
        return ""
    start = _FROM_RANDOM
    if settings.has_start:
        start = _FROM_MODEL if settings.init_file else _FROM_SHIPPED
    scan_decides = settings.has_start and settings.init == "auto" and settings.steps != 0
    if not (scan_decides or settings.resolved().steps):
        return f"The network had {start}, and was not trained further."
    if scan_decides and attrs.evolve(settings, init="random").resolved().twin_network != "flat":
        start += ", or from random ones where those suited the scan better"
    trained = "any further training was" if settings.has_start else "was trained"
    return f"The network started from {start}, and {trained} on {_training_data(settings.method)}."


def _training_data(method: str) -> str:
    return f"{REGISTRY[method].training_text}, with no clean reference"


def _floor(run: Json) -> str:
    coils = run["noise"].get("coils", 1)
    kind = "Rician" if coils == 1 else f"non-central χ with {coils:.3g} coils"
    return f"The noise floor was then removed, taking the magnitude to be {kind}."


def _detail(detail: Json) -> str:
    return (
        f"A faint change in a single voxel was measured to keep {detail['kept']:.0%} of its size, "
        f"as it would if cubes of {detail['resolution']:.2f} voxels a side were averaged."
    )


def _planned_detail(share: float) -> str:
    return (
        "The strength was set for each series with the aim that a faint change in a single voxel "
        f"keep about {share:.0%} of its size."
    )


def blended_volumes(run: Json) -> dict[int, float]:
    """The volumes that the check for harm left partly raw, and the share that it left of each."""
    shares = enumerate(run.get("backed_off") or [])
    unchanged = run["unchanged_volumes"]
    return {
        volume: share for volume, share in shares if share >= _MIN_BLEND and volume not in unchanged
    }


def _check_for_harm(run: Json) -> str:
    verdicts = []
    if unchanged := run["unchanged_volumes"]:
        verdicts.append(f"left {name_volumes(np.array(unchanged))} undenoised")
    if blended := blended_volumes(run):
        volumes = name_volumes(np.array([*blended]))
        verdicts.append(f"blended {volumes} with up to {max(blended.values()):.0%} of the raw data")
    return f"A check for loss of signal {listed(verdicts)}." if verdicts else ""


def citations(methods: Iterable[str]) -> list[str]:
    """List the publications of those `methods` that are denoisers, each once."""
    entries = (REGISTRY[name] for name in methods if name in REGISTRY)
    return list(dict.fromkeys(cited.text for entry in entries for cited in entry.citations))

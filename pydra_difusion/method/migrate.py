"""All that is known of the files of earlier releases.

Each function takes what such a file holds, and returns it as this release would have stored it.
What is already current comes back as it is.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.support.files import Json

if TYPE_CHECKING:  # importing the package must not load NumPy
    from pydra_difusion.support.archive import Arrays

_FLOOR_KEPT: Json = {"rician": False, "coils": 1}
#: What each version of the settings file implies, of the settings that it did not know.
_IMPLIED_BY_SETTINGS: dict[object, Json] = {
    1: {**_FLOOR_KEPT, "detail": 0, "init": "random", "twin_network": "unet"},
    2: {**_FLOOR_KEPT, "detail": 0},
    3: _FLOOR_KEPT,
}
#: Each task that does the work of earlier ones, whose names a settings file may hold.
_FORMER_TASKS = {
    "SampleShard": "SampleShare",
    "MergeShards": "MergeShares",
    "PrepareEvaluation": "AlignScan PlantLesions AddNoise HideFold JoinParts RestateTable "
    "CopyRepeat PrepareRepeat",
    "MeasureArm": "MeasureDetail MeasureRegions MeasureRepeat PrepareArm AlignSeries RunControl "
    "RunBlur MatchBlur TakeMagnitude",
    "Summarise": "Preview",
}
#: What an earlier model implies. It lists every setting that its version knew.
_IMPLIED_BY_MODELS = {"twin_network": "unet", "align": False, "detail": 0}
#: What an earlier sidecar may lack, and did not measure.
_LATER_KEYS = ("worth", "detail", "joined", "phase", "start_sha256", "kept_step")
_LEFT_OUT = "The scan was left out of training: "
_UNCHANGED = "returned unchanged"


def migrate_settings(content: Json, version: object) -> Json:
    """Add what a settings file of this `version` implies, and rename its former tasks."""
    slurm = content.get("slurm")
    if isinstance(slurm, dict) and isinstance(tasks := slurm.get("tasks"), dict):
        for name, former_names in _FORMER_TASKS.items():
            for former in filter(tasks.__contains__, former_names.split()):
                tasks.setdefault(name, tasks.pop(former))
    return _IMPLIED_BY_SETTINGS.get(version, {}) | content


def migrate_model(arrays: Arrays, description: Json) -> tuple[Arrays, Json]:
    """Before version 4, two arrays had other names, and only a warning told of a skipped scan."""
    renamed = {
        name.replace(".told.", ".conditioning.").replace("colour", "noise_correlation"): array
        for name, array in arrays.items()
    }
    last = [warnings[-1] if warnings else "" for warnings in description["warnings"]]
    all_skipped = last and all(warning.startswith(_LEFT_OUT) for warning in last)
    implied = {
        "skip_reason": _reason_in(last[0]) if all_skipped else None,
        "start_sha256": None,
        "kept_step": None,
    }
    settings = _IMPLIED_BY_MODELS | description["settings"]
    return renamed, implied | description | {"settings": settings}


def migrate_sidecar(sidecar: Json) -> Json:
    """Before version 4, a run's status had to be read from its settings and its warnings."""
    settings = sidecar["settings"]
    warnings = sidecar["warnings"]
    unchanged = [warning for warning in warnings if _UNCHANGED in warning]
    floor_stayed = any("floor was not removed" in warning for warning in warnings)
    had_floor = sidecar["noise"] and not sidecar.get("phase")
    follows_motion = settings.get("align") and REGISTRY[settings["method"]].joint
    backed_off = sidecar.get("backed_off") or []
    implied = {
        "skip_reason": _reason_in(unchanged[0])
        if unchanged and not sidecar["self_check"]
        else None,
        "floor_removed": bool(settings["rician"] and had_floor and not floor_stayed),
        "aligned": bool(follows_motion and sidecar.get("motion")),
        "unchanged_volumes": [volume for volume, share in enumerate(backed_off) if share == 1],
        "steps_taken": settings["steps"] if sidecar["loss"] else 0,
    }
    return dict.fromkeys(_LATER_KEYS) | implied | sidecar


def migrate_noise(fields: Json, volumes: int) -> Json:
    """The fields of a noise estimate of so many `volumes`. In version 1 all had one level."""
    import numpy as np

    if "doubt" in fields:
        maps = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
        fields = maps | {"failure": fields["doubt"], "levels": np.ones(volumes, np.float32)}
    current = {"magnitude_std" if name == "spread" else name: fields[name] for name in fields}
    return {name: value for name, value in current.items() if not name.startswith("smooth_")}


def _reason_in(warning: str) -> str:
    return warning.partition(": ")[2].removesuffix(".")

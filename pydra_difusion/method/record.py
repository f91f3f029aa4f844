"""What a sidecar of any version says of its run."""

from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.support.files import Json

#: The keys of a run's record. A sidecar's others are the input's acquisition fields.
_KEYS = (
    *("format_version", "input", "joined", "settings", "versions", "computed_on", "warnings"),
    *("self_check", "trusted", "detail", "independent", "backed_off", "unchanged_volumes"),
    *("noise", "motion", "phase", "contrast_gain", "stopping_steps", "start_sha256"),
    *("steps_taken", "kept_step", "loss", "outputs", "floor_removed", "worth"),
    *("skip_reason", "aligned"),
)


def own_record(sidecar: Json) -> Json:
    """A sidecar without the fields that it carries over from the input."""
    return {key: value for key, value in sidecar.items() if key in _KEYS}


def was_denoised(sidecar: Json) -> bool:
    """False if the scan came back as it was. A result may lack a self-check and be denoised."""
    return sidecar["self_check"] is not None or not any(
        "returned unchanged" in warning for warning in sidecar["warnings"]
    )


def steps_taken(sidecar: Json) -> int:
    """The steps of training. Version 1 took all that its settings name, if it trained at all."""
    return sidecar.get("steps_taken", sidecar["settings"]["steps"] if sidecar["loss"] else 0)


def was_aligned(sidecar: Json) -> bool:
    """Motion is measured for every method, but followed only by one that takes all volumes."""
    settings = sidecar["settings"]
    follows = settings.get("align") and REGISTRY[settings["method"]].joint
    return bool(follows and sidecar.get("motion"))


def floor_was_removed(sidecar: Json) -> bool:
    """Before version 4, ``rician`` acted on any magnitude whose noise was measured."""
    if "floor_removed" in sidecar:
        return sidecar["floor_removed"]
    asked = sidecar["settings"]["rician"] and sidecar["noise"] and not sidecar.get("phase")
    return bool(asked) and not any("floor was not removed" in w for w in sidecar["warnings"])


def unchanged_volumes(sidecar: Json) -> list[int]:
    """Those that the check for harm left as they were. Version 2 backed them off all the way."""
    whole = [volume for volume, share in enumerate(sidecar.get("backed_off") or []) if share == 1]
    return sidecar.get("unchanged_volumes") or whole

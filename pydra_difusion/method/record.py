"""The part of a sidecar that records its run."""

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

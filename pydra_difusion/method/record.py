"""What a sidecar of any version says of its run."""

from pydra_difusion.support.files import Json


def was_denoised(sidecar: Json) -> bool:
    """False if the scan came back as it was. A result may lack a self-check and be denoised."""
    return sidecar["self_check"] is not None or not any(
        "returned unchanged" in warning for warning in sidecar["warnings"]
    )

"""The JSON record that goes with a denoised image."""

import re
from collections.abc import Sequence

import attrs
import numpy as np

from pydra_difusion.method.noise.model import REACH
from pydra_difusion.method.pipeline import Outcome
from pydra_difusion.method.prepare.motion import rms_displacement
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.scan.joining import Member
from pydra_difusion.support.files import Json
from pydra_difusion.support.version import versions

FORMAT_VERSION = 4
_LOSS_POINTS = 100


def describe(
    outcome: Outcome,
    scan: PreparedScan,
    digests: Sequence[dict[str, str]],
    members: Sequence[Member],
    index: int,
) -> Json:
    """Record what was done to the series at `index` among the scan's, and how that checked out."""
    model = outcome.model
    calibration = outcome.calibration
    findings = outcome.findings
    check = findings.self_check if findings and not outcome.skip_reason else None
    settings = outcome.settings
    motion = scan.motion
    steps = outcome.stopping_steps
    spans = np.array_split(model.losses, min(len(model.losses), _LOSS_POINTS) or 1)
    member = members[index]
    own = member.volumes
    given_back = findings.given_back if findings else None
    unchanged = [] if given_back is None else np.flatnonzero(given_back[own] == 1).tolist()
    joined = [
        {
            "sha256": files["sha256"],
            "volumes": each.volumes.stop - each.volumes.start,
            "scale": each.scale,
        }
        for files, each in zip(digests, members, strict=True)
    ]
    warnings = _with_numbering(outcome.warnings, member) if len(members) > 1 else outcome.warnings
    return {
        "format_version": FORMAT_VERSION,
        "skip_reason": outcome.skip_reason,
        "worth": calibration and calibration.worth,
        "detail": calibration and attrs.asdict(calibration.detail),
        "input": digests[index] | {"shape": scan.stack.scan.data[..., own].shape},
        "joined": {"series": joined, "place": index} if len(members) > 1 else None,
        "settings": attrs.asdict(settings),
        "versions": versions(),
        "computed_on": outcome.computed_on,
        "warnings": warnings,
        "self_check": check and attrs.asdict(check),
        "trusted": check and not check.warnings,
        "floor_removed": outcome.floor_removed,
        "independent": calibration and calibration.independence._asdict(),
        "backed_off": None if given_back is None else given_back[own],
        "unchanged_volumes": unchanged,
        "noise": _noise(scan, member, len(members) > 1) if check else None,
        "motion": None if motion is None else rms_displacement(scan.stack, motion)[own].round(3),
        "aligned": motion is not None and settings.align and settings.entry.joint,
        "phase": scan.phase and {"from": member.phase_source, "smoothing": scan.phase.widths},
        "stopping_steps": np.median(steps, 1).astype(int) if steps.size else None,
        "start_sha256": model.start_sha256,
        "steps_taken": len(model.losses),
        "kept_step": model.kept_step,
        "loss": [round(float(span.mean()), 6) for span in spans if len(span)],
    }


def _with_numbering(warnings: Sequence[str], member: Member) -> list[str]:
    """Return a member's own notes and the joined scan's `warnings`, with its range of volumes."""
    span = f"{member.volumes.start} to {member.volumes.stop - 1}"
    numbering = f" These numbers refer to the joined scan, in which this series is volumes {span}."
    shared = (text + numbering if re.search(r"volumes? \d", text) else text for text in warnings)
    return [*member.notes, *shared]


def _noise(scan: PreparedScan, member: Member, is_joined: bool) -> Json:
    noise = scan.noise
    stack = scan.stack
    median = np.median(noise.sigma[stack.tissue])
    of_volumes = np.full(len(stack.data), np.nan)
    of_volumes[stack.volumes] = median * noise.levels[stack.volumes]
    return {
        "median_sigma": median * member.level(noise.levels) if is_joined else median,
        "volume_sigma": member.part_of(of_volumes),
        "given": noise.given,
        "lowered_by": noise.lowered_by,
        "confidence": round(noise.confidence, 3),
        "neighbour_correlation": noise.autocorrelation[[REACH, REACH + 1], [REACH + 1, REACH]],
        "slice_correlation": noise.slice_correlation,
        "truncation": noise.truncation,
        "has_floor": (stack.is_magnitude and not stack.clipped) or bool(scan.phase),
        "coils": noise.coils,
        "coils_in_air": noise.coils_in_air,
    }

"""Numbers and findings in plain words."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from pydra_difusion.evaluation.metrics import OURS, lookup, mean_worth, tidy_rows
from pydra_difusion.report.methods import blended_volumes
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.support.files import Json
from pydra_difusion.support.words import counted, listed, ranges

_MIN_DETECTION_GAP = 0.03


def significant(value: float | None) -> str:
    """Format a number to two significant digits, with no exponent unless it is extreme."""
    if value is None:
        return "n/a"
    text = f"{value:#.2g}"
    return f"{float(text):,.0f}" if 10 <= abs(float(text)) < 1e9 else text


def faults_found(counts: Mapping[str, int]) -> str:
    """Format counts by kind, as in "3 dropped slices and 1 spike"."""
    return listed([counted(count, kind) for kind, count in counts.items() if count])


def ranking(verdict: Json, arms: Mapping[str, Json]) -> str:
    """Name the arms that helped, the best first."""
    worths = {arm: mean_worth(arms[arm]) for arm in verdict["ranking"]}
    if not worths:
        return "No arm was shown to help."
    ranked = [f"{arm} ({worth:.1f} scans)" if worth else arm for arm, worth in worths.items()]
    return f"By their mean worth in the maps, the arms that helped are: {listed(ranked)}."


def lesions_lost(arms: Mapping[str, Json]) -> str:
    """Say where another arm detects clearly more lesions than ours."""
    losses = []
    for name, side in itertools.product(("fa", "md"), (1, 2, 3)):
        shares = {arm: lookup(arms[arm], f"detection.{name}.side_{side}") or 0 for arm in arms}
        best = max(shares, key=shares.__getitem__)
        if shares[best] > shares[OURS] + _MIN_DETECTION_GAP:
            size = "one voxel" if side == 1 else f"{side}³ voxels"
            against = f"{shares[OURS]:.0%} against {shares[best]:.0%}"
            losses.append(f"{best} in {name.upper()} at {size} ({against})")
    return f"{OURS} finds fewer lesions than {listed(losses)}." if losses else ""


def not_measured(arms: Mapping[str, Json], measure: str) -> list[tuple[str, str]]:
    """Name each gap in a measure, as in "Not measured for csf in mppca.", and give its reason."""
    gaps: dict[tuple[str, str], list[str]] = {}
    for name, arm in arms.items():
        parts: dict[str, list[str]] = {}
        for row in tidy_rows({measure: arm[measure]}):
            part, _, key = row.statistic.rpartition(".")
            if key == "unavailable" and row.note:
                parts.setdefault(row.note, []).append(part)
        for reason, names in parts.items():
            gaps.setdefault((listed(names), reason), []).append(name)
    found = []
    for (what, reason), names in gaps.items():
        for_parts = f" for {what}" if what else ""
        in_arms = f" in {listed(names)}" if len(names) < len(arms) else ""
        found.append((f"Not measured{for_parts}{in_arms}.", reason))
    return found


def undenoised_volumes(run: Json, rms: np.ndarray, table: Gradients | None) -> list[str]:
    """Say which volumes keep their noise, and why. `rms` is the (volume, slice) RMS residual."""
    if run["skip_reason"]:
        return []  # the verdict says so
    checked = run["unchanged_volumes"]
    untouched = np.flatnonzero(~rms.any(1)).tolist()
    levels = (run["noise"] or {}).get("volume_sigma")
    reasons: dict[str, list[int]] = {}
    for volume in sorted({*untouched, *checked}):
        if table and table.derived[volume]:
            reason = "a trace or ADC image is computed by the scanner, and is no measurement"
        elif levels and levels[volume] is None:
            reason = "a volume that is empty, or a copy of others, has no noise of its own"
        elif volume not in checked:
            reason = "the method removed nothing there"
        elif table and table.b0[volume] and table.b0.sum() == 1:
            reason = "a lone b0 has no other like it, so its noise could not be told from anatomy"
        else:
            reason = "the check for harm could not confirm that what would be removed was noise"
        reasons.setdefault(reason, []).append(volume)
    sentences = [
        f"{_volumes_were(volumes)} not denoised: {why}." for why, volumes in reasons.items()
    ]
    if blended := blended_volumes(run):
        most = max(blended.values())
        sentences.append(
            f"{_volumes_were([*blended])} denoised only in part: the check for harm gave back up "
            f"to {most:.0%} of what was removed, as not all of it looked like noise."
        )
    return sentences


def _volumes_were(volumes: Sequence[int]) -> str:
    return f"Volumes {ranges(volumes)} were" if len(volumes) > 1 else f"Volume {volumes[0]} was"

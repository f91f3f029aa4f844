"""What a study knows of one run."""

from enum import IntEnum
from typing import Self

import attrs

from pydra_difusion.evaluation.metrics import lookup
from pydra_difusion.evaluation.verdict import self_verdict
from pydra_difusion.report.faults import BRIGHT, CORRUPT, DROPPED, SPIKE
from pydra_difusion.report.study.protocols import Protocol
from pydra_difusion.support.files import Json

BAD_VERDICTS = ("harmed", "blurred", "cosmetic", "untrusted", "unchanged", "unchecked")
#: The measures that are stored as they are, and where.
_PATHS = {
    "residual_over_sigma": "run.self_check.residual_over_sigma",
    "anatomy_in_residual": "run.self_check.anatomy_in_residual",
    "contrast_in_residual": "run.self_check.contrast_in_residual",
    "mean_drift": "run.self_check.mean_drift",
    "median_sigma": "run.noise.median_sigma",
    "detail_kept": "run.detail.kept",
    "worth_fa": "run.worth.fa",
    "worth_md": "run.worth.md",
    "neighbour_correlation": "quality.neighbour_correlation",
    "held_out_r2_raw": "metrics.arms.raw.model_fit.white_matter.dti.held_out.r2",
    "held_out_r2_denoised": "metrics.arms.difusion.model_fit.white_matter.dti.held_out.r2",
    "net_gain": "metrics.arms.difusion.planted.net_gain_db",
}


class Severity(IntEnum):
    """How bad a reason to look at a run is."""

    WARNED = 1
    MISSING = 2
    OTHER_PROVENANCE = 3
    OUTLIER = 4
    PAST_LIMIT = 5
    BAD_RESULT = 6
    NO_RESULT = 7


@attrs.define(eq=False)
class Row:
    """One run. Only one whose `status` is "current" has figures."""

    name: str
    status: str
    notes: list[str]
    link: str | None = None
    figures: Json = attrs.field(factory=dict)
    verdict: Json = attrs.field(factory=dict)
    settings: Json = attrs.field(factory=dict)
    version: str | None = None
    request: str | None = None  # equal for runs that were asked for alike, of the same code
    quality: Json | None = None  # None if its release did not measure the raw scan
    arms: Json | None = None  # of its evaluation
    protocol: Protocol = Protocol()
    is_alone: bool = False  # whether no other run has a protocol like its own
    only_b0s: bool = False
    is_sigma_lowered: bool = (
        False  # whether its noise estimates disagreed, and the lowest was taken
    )
    reasons: list[tuple[Severity, str]] = attrs.field(factory=list)  # to look at it
    remarks: list[str] = attrs.field(factory=list)  # shown, but no reason to look
    outliers: list[str] = attrs.field(factory=list)  # keys of `figures`

    @classmethod
    def without_result(cls, name: str, status: str, note: str) -> Self:
        """Make the row of a run that is "missing", "failed", "damaged" or "stale"."""
        severity = Severity.MISSING if status == "missing" else Severity.NO_RESULT
        return cls(name, status, [note], reasons=[(severity, note)])

    @classmethod
    def of(cls, name: str, run: Json, quality: Json | None, metrics: Json | None) -> Self:
        """Make a row from a migrated sidecar, a ``quality.json`` and a ``metrics.json``."""
        records = {"run": run, "quality": quality, "metrics": metrics}
        figures = {key: lookup(records, path) for key, path in _PATHS.items()}
        for key in ("backed_off", "motion"):
            if key in run and run["self_check"]:  # version 1 has neither; null means none
                figures[key] = max(filter(None, run[key] or ()), default=0.0)
        if quality:
            figures |= _quality_measures(quality)
        return cls(
            name,
            "current",
            [*run["warnings"]],
            figures={key: value + 0 for key, value in figures.items() if value is not None},
            verdict=metrics["verdict"] if metrics else self_verdict(run),
            settings={**run["settings"]},
            version=run["versions"]["pydra-difusion"],
            quality=quality,
            arms=lookup(metrics, "arms"),
            protocol=Protocol.of(run["input"]["shape"], quality),
            is_sigma_lowered=(lookup(run, "noise.lowered_by") or 1) > 1,
        )

    def count_as(self, protocol: Protocol) -> None:
        """Take a like `protocol` for its own, and so its names for the shells."""
        pairs = zip(self.protocol.shells, protocol.shells, strict=True)
        names = {f"snr_b{own}": f"snr_b{nominal}" for own, nominal in pairs}
        self.figures = {names.get(key, key): value for key, value in self.figures.items()}
        self.protocol = protocol

    @property
    def standing(self) -> str:
        """Its verdict on the page, which is a good one only if there is no reason to look."""
        outcome = self.verdict.get("outcome")
        if outcome and self.reasons and outcome not in BAD_VERDICTS:
            return "needs a look"
        return outcome or self.status

    @property
    def urgency(self) -> tuple[float, ...]:
        """The key by which the page is sorted, from the greatest down."""
        severities = [severity for severity, _ in self.reasons]
        return max(severities, default=0), sum(severities), self.figures.get("motion", 0)

    @property
    def why(self) -> list[str]:
        """The reasons to look at it, the worst first."""
        return [text for _, text in sorted(self.reasons, key=lambda reason: -reason[0])]


def _quality_measures(quality: Json) -> Json:
    counts = quality["counts"]
    return {f"snr_b{shell['b']}": shell["snr"] for shell in quality["shells"]} | {
        "dropped_slices": counts[DROPPED] if quality["slices_judged"] else None,
        "spikes": counts[SPIKE] + counts[BRIGHT],
        "corrupt_volumes": counts[CORRUPT],
    }

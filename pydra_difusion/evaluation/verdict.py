"""What the figures of an evaluation allow one to say.

Held-out R² and error alone reward a blur. So an arm has helped only if it also gains on balance:
if it lets through less of the noise than of a faint change. A harmonic fit passes that
test and improves no map, so the arm must also be worth more than one scan.
"""

from collections.abc import Iterator

import numpy as np

from pydra_difusion.evaluation.metrics import (
    BLUR,
    CONTROLS,
    KINDS,
    OURS,
    RAW,
    Arms,
    lookup,
    mean_worth,
)
from pydra_difusion.method.record import was_denoised
from pydra_difusion.support.files import Json

_NEGLIGIBLE_DB = 0.1
_MIN_NET_GAIN = 0.2  # dB
_MIN_WORTH = 1.05  # scans
_MOSTLY_LOST = 0.5
_HEADLINES = {
    "helped": "Denoising helped this scan.",
    "blurred": "Denoising cost this scan as much detail as it removed noise, as a blur does.",
    "cosmetic": "Denoising made the images cleaner, but the maps no truer.",
    "unclear": "Denoising made no measurable difference.",
    "harmed": "Denoising made this scan worse on at least one measure.",
    "unweighed": "Denoising lowered the error, but what it cost in detail could not be measured.",
}


def verdict(arms: Arms, sidecar: Json) -> Json:
    """Our run's outcome in words, that of each arm, and the arms that helped, the best first."""
    outcomes = {name: _outcome(arm, arms[RAW]) for name, arm in arms.items() if name != RAW}
    helped = [name for name in outcomes if outcomes[name] == "helped" and name not in CONTROLS]
    ranking = sorted(helped, key=lambda name: (-(mean_worth(arms[name]) or 0), -_gain(arms[name])))
    of_all = {"arms": outcomes, "ranking": ranking}
    if (plain := self_verdict(sidecar))["outcome"] != "passed":
        return plain | of_all
    findings = [text for text, _ in _findings(arms[OURS], arms[RAW])]
    if not findings:
        more = "No held-out, repeat or reference measure could be taken."
        return plain | of_all | {"text": f"{plain['text']} {more}"}
    text = _worth(arms[OURS].get("worth")) + " ".join(findings)
    text += _balance(arms) or f" {_detail_kept(sidecar)}".rstrip()
    outcome = outcomes[OURS]
    return {"outcome": outcome, "headline": _HEADLINES[outcome], "text": text} | of_all


def self_verdict(sidecar: Json) -> dict[str, str]:
    """What the run's own check allows one to say."""
    if not was_denoised(sidecar):
        return {
            "outcome": "unchanged",
            "headline": "The scan was not denoised.",
            "text": "The warning says why.",
        }
    if sidecar["self_check"] is None:
        return {
            "outcome": "unchecked",
            "headline": "The scan was denoised, but the result could not be checked.",
            "text": "The warning says why. Look for anatomy in the residuals before you use it.",
        }
    if not sidecar["trusted"]:
        return {
            "outcome": "untrusted",
            "headline": "Do not trust this result.",
            "text": "It failed its own check.",
        }
    text = (
        f"{_worth(sidecar.get('worth'))}{_detail_kept(sidecar)}What was removed has the size of "
        "the measured noise, and holds little anatomy or contrast."
    )
    return {"outcome": "passed", "headline": "The result passed its self-check.", "text": text}


def _outcome(arm: Json, raw: Json) -> str:
    signs = [sign for _, sign in _findings(arm, raw)]
    if min(signs, default=0) < 0:
        return "harmed"
    if max(signs, default=0) == 0:
        return "unclear"
    if (gain := _gain(arm)) is None:
        return "unweighed"
    if gain <= _MIN_NET_GAIN:
        return "blurred"
    return "cosmetic" if (mean_worth(arm) or np.inf) < _MIN_WORTH else "helped"


def _gain(arm: Json) -> float:
    return lookup(arm, "planted.net_gain_db")


def _findings(arm: Json, raw: Json) -> Iterator[tuple[str, float]]:
    """Each measure against data that the denoiser never saw: its words, and its sign or 0."""
    if (removed := lookup(arm, "repeat.brain.error.removed_db")) is not None:
        text = f"Judged by the repeat, the error removed is {removed:.1f} dB."
        yield text, _sign(removed, _NEGLIGIBLE_DB)
    before, after = (lookup(each, "reference.image.psnr") for each in (raw, arm))
    if before is not None and after is not None:
        text = f"PSNR against the reference went from {before:.1f} to {after:.1f} dB."
        yield text, _sign(after - before, _NEGLIGIBLE_DB)
    path = "model_fit.white_matter.dti.held_out.detail.r2"
    before, after = (lookup(each, path) for each in (raw, arm))
    if before and after and not lookup(arm, "model_fit.held_out_is_approximate"):
        change = np.subtract(after, before)
        margin = 2 * change.std() / np.sqrt(len(change))
        text = (
            "In white matter, the R² with which a tensor predicts raw directions that the "
            f"denoiser never saw went from {np.mean(before):.3f} to {np.mean(after):.3f} (change "
            f"{change.mean():+.3f} ± {margin:.3f})."
        )
        yield text, _sign(change.mean(), margin)


def _sign(change: float, margin: float) -> float:
    return np.sign(change) * (abs(change) > margin)


def _balance(arms: Arms) -> str:
    if _gain(ours := arms[OURS]) is None:
        return ""
    text = (
        f" It leaves {lookup(ours, 'noise.white_matter.left.variance'):.0%} of the noise's "
        f"variance and keeps {lookup(ours, 'planted.side_1.kept'):.0%} of a faint change in one "
        f"voxel: a net gain of {_gain(ours):+.1f} dB."
    )
    kinds = {kind: lookup(ours, f"planted.side_1.{kind}") for kind in KINDS}
    if kinds[least := min(kinds, key=kinds.__getitem__)] < _MOSTLY_LOST:
        text += f" Of a change of {least} it keeps only {kinds[least]:.0%}."
    if _gain(blur := arms.get(BLUR, {})) is not None:
        text += (
            f" A blur that leaves as much noise keeps {lookup(blur, 'planted.side_1.kept'):.0%}, "
            f"for {_gain(blur):+.1f} dB."
        )
    return text


def _worth(worth: Json | None) -> str:
    names = {"fa": "FA", "md": "MD", "direction": "fibre direction"}
    if not worth or not all(name in worth for name in names):
        return ""
    fa, md, direction = (f"{worth[name]:.1f}" for name in names)
    return (
        f"In white matter, the result is worth about {fa} averaged scans for FA, {md} for MD and "
        f"{direction} for fibre direction. "
    )


def _detail_kept(sidecar: Json) -> str:
    if not (detail := sidecar.get("detail")):
        return ""
    crossing = lookup(detail, "kinds.crossing")
    of_crossing = "" if crossing is None else f", and {min(crossing, 1):.0%} of a fibre crossing"
    return f"It keeps {detail['kept']:.0%} of a faint change in one voxel{of_crossing}. "

"""The verdict on a run, from its self-check and the metrics of its evaluation.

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
from pydra_difusion.support.files import Json

_NOTABLE_WORTH = 1.15  # averaged scans; an estimate of less cannot be told from 1
_NEGLIGIBLE_DB = 0.1
_MIN_NET_GAIN = 0.2  # dB
_MIN_WORTH = 1.05  # scans
_LOW_SHARE_KEPT = 0.5
_HEADLINES = {
    "helped": "Denoising helped this scan.",
    "blurred": "Denoising cost this scan as much detail as it removed noise, as a blur does.",
    "cosmetic": "Denoising made the images cleaner, but the maps no truer.",
    "unclear": "Denoising made no measurable difference.",
    "harmed": "Denoising made this scan worse on at least one measure.",
    "unweighed": "Denoising lowered the error, but what it cost in detail could not be measured.",
}


def verdict(arms: Arms, sidecar: Json) -> Json:
    """State our run's outcome and that of each arm, and rank the arms that helped."""
    outcomes = {name: _outcome(arm, arms[RAW]) for name, arm in arms.items() if name != RAW}
    helped = [name for name in outcomes if outcomes[name] == "helped" and name not in CONTROLS]
    ranking = sorted(
        helped, key=lambda name: (-(mean_worth(arms[name]) or 0), -_net_gain(arms[name]))
    )
    comparison = {"arms": outcomes, "ranking": ranking}
    if (own := self_verdict(sidecar))["outcome"] != "passed":
        return own | comparison
    findings = [text for text, _ in _findings(arms[OURS], arms[RAW], arms.get(BLUR))]
    if not findings:
        reason = "No held-out, repeat or reference measure could be taken."
        return own | comparison | {"text": f"{own['text']} {reason}"}
    balance = _balance_text(arms) or _detail_text(sidecar)
    text = (_worth_text(arms[OURS].get("worth")) + balance + "".join(findings)).rstrip()
    outcome = outcomes[OURS]
    return {"outcome": outcome, "headline": _HEADLINES[outcome], "text": text} | comparison


def self_verdict(sidecar: Json) -> dict[str, str]:
    """State the outcome of a run's self-check, from its sidecar."""
    if sidecar["skip_reason"]:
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
        f"{_worth_text(sidecar['worth'])}{_detail_text(sidecar)}It passed its self-check: what was "
        "removed is no larger than the measured noise allows, and holds little anatomy or contrast."
    )
    return {"outcome": "passed", "headline": "This result can be used.", "text": text}


def _outcome(arm: Json, raw: Json) -> str:
    signs = [sign for _, sign in _findings(arm, raw)]
    if min(signs, default=0) < 0:
        return "harmed"
    if max(signs, default=0) == 0:
        return "unclear"
    if (gain := _net_gain(arm)) is None:
        return "unweighed"
    if gain <= _MIN_NET_GAIN:
        return "blurred"
    return "cosmetic" if (mean_worth(arm) or np.inf) < _MIN_WORTH else "helped"


def _net_gain(arm: Json) -> float:
    return lookup(arm, "planted.net_gain_db")


def _findings(arm: Json, raw: Json, blur: Json | None = None) -> Iterator[tuple[str, float]]:
    """Yield a sentence and a sign (+1, 0, −1) for each measure against unseen data.

    A blur gains on all of them. So decibels are told beside those of the `blur`, and a rise of R²,
    which a blur often beats, is not told at all.
    """

    def beside_blur(text: str, path: str) -> str:
        value = lookup(blur, path)
        return f"{text}. " if value is None else f"{text}; the blur has {value:.1f} dB. "

    path = "repeat.brain.error.removed_db"
    if (removed := lookup(arm, path)) is not None:
        text = f"Judged by the repeat, the error removed is {removed:.1f} dB"
        yield beside_blur(text, path), _sign(removed, _NEGLIGIBLE_DB)
    path = "reference.image.psnr"
    before, after = (lookup(each, path) for each in (raw, arm))
    if before is not None and after is not None:
        text = f"PSNR against the reference went from {before:.1f} to {after:.1f} dB"
        yield beside_blur(text, path), _sign(after - before, _NEGLIGIBLE_DB)
    path = "model_fit.white_matter.dti.held_out.detail.r2"
    before, after = (lookup(each, path) for each in (raw, arm))
    if before and after and not lookup(arm, "model_fit.held_out_is_approximate"):
        change = np.subtract(after, before)
        margin = 2 * change.std() / np.sqrt(len(change))
        text = (
            "In white matter, the R² with which a tensor predicts raw directions that the "
            f"denoiser never saw went from {np.mean(before):.3f} to {np.mean(after):.3f} (change "
            f"{change.mean():+.3f} ± {margin:.3f}). "
        )
        sign = _sign(change.mean(), margin)
        yield "" if sign > 0 else text, sign


def _sign(change: float, margin: float) -> float:
    return np.sign(change) * (abs(change) > margin)


def _balance_text(arms: Arms) -> str:
    if _net_gain(ours := arms[OURS]) is None:
        return ""
    text = (
        f"It leaves {lookup(ours, 'noise.white_matter.left.variance'):.0%} of the noise's "
        f"variance and keeps {lookup(ours, 'planted.side_1.kept'):.0%} of a faint change in one "
        f"voxel: a net gain of {_net_gain(ours):+.1f} dB. "
    )
    kinds = {kind: lookup(ours, f"planted.side_1.{kind}") for kind in KINDS}
    if kinds[worst := min(kinds, key=kinds.__getitem__)] < _LOW_SHARE_KEPT:
        text += f"Of a change of {worst} it keeps only {kinds[worst]:.0%}. "
    if _net_gain(blur := arms.get(BLUR, {})) is not None:
        text += (
            f"A blur that leaves as much noise keeps {lookup(blur, 'planted.side_1.kept'):.0%}, "
            f"for {_net_gain(blur):+.1f} dB. "
        )
    return text


def _worth_text(worth: Json | None) -> str:
    names = {"fa": "FA", "md": "MD", "direction": "fibre direction"}
    if not worth or not all(name in worth for name in names):
        return ""
    fa, md, direction = (f"{worth[name]:.1f}" for name in names)
    no_gain = ", which is next to no gain" * (max(worth[name] for name in names) < _NOTABLE_WORTH)
    return (
        f"In white matter, the result is worth about {fa} averaged scans for FA, {md} for MD and "
        f"{direction} for fibre direction{no_gain}. "
    )


def _detail_text(sidecar: Json) -> str:
    if not (detail := sidecar["detail"]):
        return ""
    crossing = lookup(detail, "kinds.crossing")
    of_crossing = "" if crossing is None else f", and {min(crossing, 1):.0%} of a fibre crossing"
    return f"It keeps {detail['kept']:.0%} of a faint change in one voxel{of_crossing}. "

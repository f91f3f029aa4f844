"""Why a run needs a look: by limits that hold anywhere, and against the runs that are like it."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pydra_difusion.report.study.measures import LOW, Measure, measures_for
from pydra_difusion.report.study.rows import Row, Severity
from pydra_difusion.report.wording import faults_found, listed
from pydra_difusion.support.files import Json

_MIN_RUNS, _OUTLIER_Z = 5, 3.5
_MANY_SLICES, _MANY_SHARE = 5, 0.01  # with a fault; either is enough
_DETAIL_MARGIN = 0.05
_MIN_SHARING = 3  # runs with one warning, for it to be their protocol's
_OF_SELF_CHECK = ("residual", "anatomy", "contrast", "mean_drift")
_BAD_VERDICTS = ("harmed", "blurred", "cosmetic", "untrusted", "unchanged", "unchecked")


class Usual(NamedTuple):
    """What holds for most of a study."""

    settings: Json
    version: str | None
    warnings: dict[str, int]  # those that most runs of a protocol have, and how many


def judge(rows: Sequence[Row]) -> Usual:
    """Give each row its reasons, remarks and outliers."""
    current = [row for row in rows if row.status == "current"]
    denoised = dict.fromkeys(row for row in current if row.verdict["outcome"] != "unchanged")
    settings = {
        key: _commonest([row.settings[key] for row in denoised if key in row.settings])
        for key in dict.fromkeys(key for row in denoised for key in row.settings)
    }
    usual = Usual(settings, _commonest([row.version for row in denoised] or [None]), {})
    request = _commonest([row.request for row in denoised] or [None])
    protocols = defaultdict(list)
    for row in current:
        _judge_result(row)
        _judge_faults(row)
        # A run settles some settings for itself, such as the weights that suit its scan.
        if row in denoised and not (request and row.request == request):
            _judge_making(row, usual)
        if not row.only_b0s:
            protocols[row.protocol].append(row)
    for alike in protocols.values():
        for key, measure in measures_for({key for row in alike for key in row.figures}).items():
            _judge_figure([row for row in alike if key in row.figures], key, measure)
        _judge_warnings(alike, usual)
    return usual


def outlying(values: np.ndarray, measure: Measure) -> tuple[np.ndarray, np.ndarray]:
    """Which values lie far on the bad side of what is usual, and for each, what that is.

    Too few runs cannot tell their spread. Each is then held against the others, by a wide margin.
    """
    if len(values) < 2 or not measure.spread:
        return np.zeros(len(values), bool), values
    if len(values) < _MIN_RUNS:
        usual = np.array([np.median(np.delete(values, place)) for place in range(len(values))])
        spread, margin = 0.0, 2
    else:
        usual = np.full(len(values), np.median(values))
        spread, margin = 1.4826 * float(np.median(abs(values - usual))), 1
    least = margin * np.maximum(measure.spread[0] * usual, measure.spread[1])
    return measure.bad * (values - usual) > _OUTLIER_Z * np.maximum(spread, least), usual


def _judge_figure(rows: Sequence[Row], key: str, measure: Measure) -> None:
    values = np.array([row.figures[key] for row in rows], float)
    for row, value, far, usual in zip(rows, values, *outlying(values, measure), strict=True):
        past = measure.limit is not None and measure.bad * (value - measure.limit) > 0
        is_noisy = any(name.startswith("snr") for name in row.outliers)
        # σ is in the scanner's units, which may differ between runs, so the SNR decides.
        if not (past or far) or (
            key == "median_sigma" and "snr_b0" in row.figures and not is_noisy
        ):
            continue
        row.outliers.append(key)
        is_untrusted = row.verdict["outcome"] == "untrusted"
        if key.startswith(("snr", "median_sigma") * is_noisy + _OF_SELF_CHECK * is_untrusted):
            continue  # it has been said
        against = [f"the limit is {measure.limit:g}"] if past else []
        against += [f"like runs have {measure.text(usual)}"] if far else []
        side = "low" if measure.bad == LOW else "high"
        text = f"{measure.title} is {side}, at {measure.text(value)}"
        severity = Severity.PAST_LIMIT if past else Severity.UNLIKE_OTHERS
        row.reasons.append((severity, f"{text}: {listed(against)}."))


def _judge_result(row: Row) -> None:
    outcome = row.verdict["outcome"]
    if row.only_b0s and outcome == "unchanged":
        row.remarks.append("It has only b0s, as for a field map, and was copied as it is.")
    elif outcome in _BAD_VERDICTS:
        headline = row.verdict["headline"]
        in_full = (note for note in row.notes if note.startswith(headline.rstrip(".")))
        row.reasons.append((Severity.BAD_RESULT, next(in_full, headline)))
    kept, asked = row.figures.get("detail_kept"), row.settings.get("detail")
    if kept is not None and asked and kept < asked - _DETAIL_MARGIN:
        text = f"It keeps {kept:.0%} of faint detail, and {asked:.0%} was asked for."
        row.reasons.append((Severity.BAD_RESULT, text))


def _judge_faults(row: Row) -> None:
    if row.quality is None:
        row.remarks.append("Its raw scan was not checked. Run the participant level again.")
    elif found := faults_found(row.quality["counts"]):
        keys = [k for k in ("dropped_slices", "spikes", "corrupt_volumes") if row.figures.get(k)]
        many = min(_MANY_SLICES, _MANY_SHARE * row.quality["slices_judged"])
        if "corrupt_volumes" in keys or sum(row.figures[key] for key in keys) >= many:
            row.outliers += keys
            row.reasons.append((Severity.PAST_LIMIT, f"The raw scan has {found}."))
        else:
            row.remarks.append(f"The raw scan has {found}.")


def _judge_making(row: Row, usual: Usual) -> None:
    other = [key for key, value in row.settings.items() if value != usual.settings[key]]
    # A method or a preset brings many settings with it.
    named = [key for key in ("method", "preset") if key in other] or other
    differences = [
        f"{key} {json.dumps(row.settings[key])} (most have {json.dumps(usual.settings[key])})"
        for key in named
    ]
    if differences:
        text = f"It was made with other settings: {listed(differences)}."
        row.reasons.append((Severity.MADE_OTHERWISE, text))
    if row.version != usual.version:
        text = f"It was made by version {row.version}, and most by {usual.version}."
        row.reasons.append((Severity.MADE_OTHERWISE, text))


def _judge_warnings(alike: Sequence[Row], usual: Usual) -> None:
    """A warning that most runs of a protocol have singles none out, and is told once."""

    def kind(warning: str) -> str:
        return re.sub(r"\d[\d., ]*", "0", warning)

    counts = Counter(each for row in alike for each in set(map(kind, row.notes)))
    examples = {}
    for row in alike:
        for warning in row.notes:
            if counts[kind(warning)] >= max(_MIN_SHARING, (len(alike) + 1) / 2):
                examples[kind(warning)] = warning
            elif warning not in row.why:
                row.reasons.append((Severity.WARNED, warning))
    for each, warning in examples.items():
        usual.warnings[warning] = usual.warnings.get(warning, 0) + counts[each]


def _commonest(values: list[Any]) -> Any:
    return json.loads(Counter(map(json.dumps, values)).most_common(1)[0][0])

"""Why a run needs a look: by fixed limits, and as an outlier among runs of its protocol."""

import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pydra_difusion.report.study.measures import LOW, Measure, measures_for
from pydra_difusion.report.study.protocols import nominal_protocols
from pydra_difusion.report.study.rows import BAD_VERDICTS, Row, Severity
from pydra_difusion.report.wording import faults_found
from pydra_difusion.support.files import Json
from pydra_difusion.support.words import listed

_OUTLIER_Z = 3.5
_MIN_SOUND_RUNS = 4  # to tell their spread
_MANY_SLICES, _MANY_SHARE = 5, 0.01  # with a fault; either is enough
_DETAIL_MARGIN = 0.05
_MIN_RUNS_SHARING_WARNING = 3  # runs with one warning, for it to be their protocol's
_OF_NOISE = ("snr", "median_sigma")
_SELF_CHECK_PREFIXES = ("residual", "anatomy", "contrast", "mean_drift")


class Majority(NamedTuple):
    """The settings, version and warnings that most runs of a study have."""

    settings: Json
    version: str | None
    warnings: dict[str, int]  # those that most runs of a protocol have, and how many


def judge(rows: Sequence[Row]) -> Majority:
    """Fill in each row's reasons, remarks and outliers, and give like runs one protocol."""
    current = [row for row in rows if row.status == "current"]
    denoised = dict.fromkeys(row for row in current if row.verdict["outcome"] != "unchanged")
    settings = {
        key: _mode([row.settings[key] for row in denoised if key in row.settings])
        for key in dict.fromkeys(key for row in denoised for key in row.settings)
    }
    usual = Majority(settings, _mode([row.version for row in denoised] or [None]), {})
    request = _mode([row.request for row in denoised] or [None])
    nominal = nominal_protocols(row.protocol for row in current)
    protocols = defaultdict(list)
    for row in current:
        row.count_as(nominal[row.protocol])
        _judge_result(row)
        _judge_faults(row)
        # A run settles some settings for itself, such as the weights that suit its scan.
        if row in denoised and not (request and row.request == request):
            _judge_provenance(row, usual)
        if not row.only_b0s:
            protocols[row.protocol].append(row)
    for protocol, comparable in protocols.items():
        if len(comparable) == 1:
            comparable[0].is_alone = True
            text = f"It was compared with no other run, since none is like it: {protocol.name}."
            comparable[0].remarks.append(text)
        for key, measure in measures_for(
            {key for row in comparable for key in row.figures}
        ).items():
            _judge_measure([row for row in comparable if key in row.figures], key, measure)
        _judge_warnings(comparable, usual)
    return usual


def _find_outliers(values: np.ndarray, measure: Measure) -> tuple[np.ndarray, float]:
    """Flag the values that lie far on the bad side of the sound ones, and give those ones' median.

    The best third is taken as sound, and is joined by all near it until no more are. So bad runs
    neither shift the median nor widen the spread, even if they are the majority.
    """
    if len(values) < 2 or not measure.spread:
        return np.zeros(len(values), bool), math.nan
    badness = measure.bad * values
    is_sound = badness <= np.quantile(badness, 1 / 3, method="inverted_cdf")
    while True:
        median = float(np.quantile(badness[is_sound], 0.5, method="higher"))
        spread = 1.4826 * float(np.median(abs(badness[is_sound] - median)))
        min_spread = max(measure.spread[0] * abs(median), measure.spread[1])
        if is_sound.sum() < max(_MIN_SOUND_RUNS, len(values) / 2):
            min_spread *= 2
        margin = _OUTLIER_Z * max(spread, min_spread)
        if measure.max_margin:
            margin = min(margin, measure.max_margin * abs(median))
        is_outlier = badness > median + margin
        if (is_sound | is_outlier).all():
            return is_outlier, measure.bad * median
        is_sound |= ~is_outlier


def _judge_measure(rows: Sequence[Row], key: str, measure: Measure) -> None:
    values = np.array([row.figures[key] for row in rows], float)
    outliers, usual = _find_outliers(values, measure)
    for row, value, is_outlier in zip(rows, values, outliers, strict=True):
        is_past_limit = measure.limit is not None and measure.bad * (value - measure.limit) > 0
        is_noisy = any(name.startswith("snr") for name in row.outliers)
        # σ is in the scanner's units, which may differ between runs, so the SNR decides.
        if not (is_past_limit or is_outlier) or (
            key == "median_sigma" and "snr_b0" in row.figures and not is_noisy
        ):
            continue
        row.outliers.append(key)
        is_untrusted = row.verdict["outcome"] == "untrusted"
        if key.startswith(_OF_NOISE * is_noisy + _SELF_CHECK_PREFIXES * is_untrusted):
            continue  # another reason covers it
        against = [f"the limit is {measure.limit:g}"] if is_past_limit else []
        against += [f"like runs have {measure.text(usual)}"] if is_outlier else []
        side = "low" if measure.bad == LOW else "high"
        text = f"{measure.title} is {side}, at {measure.text(value)}"
        severity = Severity.PAST_LIMIT if is_past_limit else Severity.OUTLIER
        row.reasons.append((severity, f"{text}: {listed(against)}."))


def _judge_result(row: Row) -> None:
    outcome = row.verdict["outcome"]
    if row.only_b0s and outcome == "unchanged":
        row.remarks.append("It has only b0s, as for a field map, and was copied as it is.")
    elif outcome in BAD_VERDICTS:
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
            if row.is_sigma_lowered:  # faults can cause that, and have so nearly doubled an SNR
                row.remarks.append("Its SNR and σ are unknown: the faults may have lowered σ.")
                row.figures = {k: v for k, v in row.figures.items() if not k.startswith(_OF_NOISE)}
        else:
            row.remarks.append(f"The raw scan has {found}.")


def _judge_provenance(row: Row, usual: Majority) -> None:
    other = [key for key, value in row.settings.items() if value != usual.settings[key]]
    # A method or a preset brings many settings with it.
    named = [key for key in ("method", "preset") if key in other] or other
    differences = [
        f"{key} {json.dumps(row.settings[key])} (most have {json.dumps(usual.settings[key])})"
        for key in named
    ]
    if differences:
        text = f"It was made with other settings: {listed(differences)}."
        row.reasons.append((Severity.OTHER_PROVENANCE, text))
    if row.version != usual.version:
        text = f"It was made by version {row.version}, and most by {usual.version}."
        row.reasons.append((Severity.OTHER_PROVENANCE, text))


def _judge_warnings(comparable: Sequence[Row], usual: Majority) -> None:
    """Report a warning once for the study if most runs of a protocol have it, else by run."""

    def kind(warning: str) -> str:
        singular = re.sub(r"s\b", "", warning)
        return re.sub(r"the b = 0 volume|volume \d[^)]*\)|\d[\d., ]*", "0", singular)

    counts = Counter(each for row in comparable for each in set(map(kind, row.notes)))
    examples = {}
    for row in comparable:
        for warning in row.notes:
            if counts[kind(warning)] >= max(_MIN_RUNS_SHARING_WARNING, (len(comparable) + 1) / 2):
                examples[kind(warning)] = warning
            elif warning not in row.why:
                row.reasons.append((Severity.WARNED, warning))
    for each, warning in examples.items():
        usual.warnings[warning] = usual.warnings.get(warning, 0) + counts[each]


def _mode(values: list[Any]) -> Any:
    return json.loads(Counter(map(json.dumps, values)).most_common(1)[0][0])

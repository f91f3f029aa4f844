"""The evaluations of a study, pooled as paired differences between arms."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from pydra_difusion.evaluation.metrics import OURS, RAW, Arms, tidy_rows, tsv
from pydra_difusion.support.files import Json

#: These describe how a measure was taken, or are differences already.
_NOT_POOLED = (
    *("voxels", "lesions", "seeds", "b_value", "csd_order", "held_out_is_approximate"),
    *("shift", "shift_percent"),
)


class Evaluated(NamedTuple):
    """One run's evaluation."""

    run: str
    participant: str
    arms: Arms


class Difference(NamedTuple):
    """The mean paired difference of a metric between two arms, with its 95% interval."""

    arm: str
    against: str
    region: str
    figure: str
    participants: int
    runs: int
    mean: float
    mean_against: float
    difference: float
    low: float | None  # None with one participant
    high: float | None


def study_figures(runs: Iterable[Evaluated]) -> str:
    """Concatenate the tidy tables of all runs, as TSV."""
    rows = (
        (each.run, each.participant, name, row.region, row.figure, row.index_, row.value, row.note)
        for each in runs
        for name, arm in each.arms.items()
        for row in tidy_rows(arm)
    )
    return tsv(("run", "participant", "arm", "region", "figure", "index", "value", "note"), rows)


def paired_differences(runs: Iterable[Evaluated]) -> list[Difference]:
    """Compare each arm with raw, and ours with each other one.

    A participant's runs are not independent, so they are averaged first, and count as one.
    """
    pairs: dict[tuple[str, str, str, str], dict[str, list[tuple[float, float]]]]
    pairs = defaultdict(lambda: defaultdict(list))
    for each in runs:
        values = {name: _scalars(arm) for name, arm in each.arms.items()}
        others = [name for name in values if name not in (RAW, OURS)]
        for arm, against in [*((a, RAW) for a in (OURS, *others)), *((OURS, a) for a in others)]:
            for key, value in values[arm].items():
                if key in values[against]:
                    pairs[arm, against, *key][each.participant].append(
                        (value, values[against][key])
                    )
    return [_pooled(key, by_participant) for key, by_participant in pairs.items()]


def _scalars(arm: Json) -> dict[tuple[str, str], float]:
    """An arm's values that are pooled, by region and metric."""
    return {
        (row.region, row.figure): row.value
        for row in tidy_rows(arm)
        if row.index_ is None
        and row.value is not None
        and row.figure.rpartition(".")[2] not in _NOT_POOLED
    }


def _pooled(
    key: tuple[str, str, str, str], by_participant: Mapping[str, list[tuple[float, float]]]
) -> Difference:
    means = np.array([np.mean(pairs, axis=0) for pairs in by_participant.values()])
    differences = means[:, 0] - means[:, 1]
    count = len(means)
    mean = float(differences.mean())
    low = None
    high = None
    if count > 1:  # Student's t
        margin = float(special.stdtrit(count - 1, 0.975) * differences.std(ddof=1) / np.sqrt(count))
        low = mean - margin
        high = mean + margin
    own, other = means.mean(0).tolist()
    return Difference(
        *key, count, sum(map(len, by_participant.values())), own, other, mean, low, high
    )

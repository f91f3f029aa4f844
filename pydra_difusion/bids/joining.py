"""Which runs of a study are denoised as one."""

from collections import defaultdict

import attrs

from pydra_difusion.bids.names import entities_of
from pydra_difusion.bids.planned_run import PlannedRun, sort_into_sets
from pydra_difusion.method.joined import Candidate, group_series
from pydra_difusion.scan.formats import on_grid_of
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError


def related_runs(items: list[PlannedRun]) -> list[list[PlannedRun]]:
    """Sort the runs into sets that share a session, a grid, a ``rec`` and a MultipartID.

    Runs that differ in ``rec`` may be one acquisition, even if too little of its noise shows that.
    """
    by_name = defaultdict(list)
    for item in items:
        multipart = item.source.fields.get("MultipartID")
        by_name[item.run.parent, repr(multipart), entities_of(item.run).get("rec")].append(item)
    return [runs for alike in by_name.values() for runs in sort_into_sets(alike, _is_on_grid_of)]


def group_runs(related: list[PlannedRun]) -> tuple[list[list[PlannedRun]], list[str]]:
    """Split one set of `related_runs` into groups to join, and say why some are apart."""
    candidates = [
        attrs.evolve(Candidate.of(item.source, item.parts.noise_in), name=item.run.name)
        for item in related
    ]
    try:
        groups, notes = group_series(candidates)
    except InputError:  # the damaged run will fail on its own, and stop no other
        return [[item] for item in related], []
    reasons = [f"{related[index].run.name} {note}" for index, note in notes]
    return [[related[index] for index in group] for group in groups], reasons


def _is_on_grid_of(item: PlannedRun, other: PlannedRun) -> bool:
    try:
        on_grid_of(item.source.image, other.source.image, "They are denoised separately")
    except InputError as mismatch:
        if multipart := item.source.fields.get("MultipartID"):  # they were meant to be one
            warn(f"MultipartID {multipart}", [str(mismatch)])
        return False
    return True

"""Which runs of a study are denoised as one."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import attrs

from pydra_difusion.bids.layout import Dataset
from pydra_difusion.bids.names import parse_name
from pydra_difusion.method.joined import Candidate, group_series
from pydra_difusion.scan.formats import on_grid_of
from pydra_difusion.scan.source import Source
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError


def related_runs(sources: Mapping[Path, Source]) -> list[list[Path]]:
    """Sort the runs into sets that share a session, a grid, a ``rec`` and a MultipartID.

    Runs that differ in ``rec`` may be one acquisition, even if too little of its noise shows that.
    """
    found: dict[tuple[Path, str, str | None], list[list[Path]]] = defaultdict(list)
    for run, source in sources.items():
        multipart = source.fields.get("MultipartID")
        reconstruction = parse_name(run)[0].get("rec")
        sets = found[run.parent, repr(multipart), reconstruction]
        for runs in sets:
            try:
                on_grid_of(source.image, sources[runs[0]].image, "They are denoised separately")
            except InputError as mismatch:
                if multipart:  # whoever gave it meant them to be one
                    warn(f"MultipartID {multipart}", [str(mismatch)])
            else:
                runs.append(run)
                break
        else:
            sets.append([run])
    return [runs for sets in found.values() for runs in sets]


def group_runs(
    dataset: Dataset, runs: list[Path], sources: Mapping[Path, Source]
) -> tuple[list[list[Path]], list[str]]:
    """Split one set of `related_runs` into groups to join, and say why some are apart."""
    candidates = [
        attrs.evolve(Candidate.of(sources[run], dataset.parts[run].noise_in), name=run.name)
        for run in runs
    ]
    try:
        groups, notes = group_series(candidates)
    except InputError:  # the damaged run will fail on its own, and stop no other
        return [[run] for run in runs], []
    reasons = [f"{runs[index].name} {note}" for index, note in notes]
    return [[runs[index] for index in group] for group in groups], reasons

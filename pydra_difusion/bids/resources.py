"""Whether the memory and the disks have room for a study."""

import math
import os
import shutil
from pathlib import Path

from pydra_difusion.bids.plan import Plan
from pydra_difusion.bids.planned_run import PlannedRun
from pydra_difusion.scan.limits import memory_for_error, memory_for_motion, memory_needed
from pydra_difusion.support.alerts import alerts
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.machine import format_bytes

_BYTES_PER_VALUE = 4  # float32, which gzip hardly shrinks
_PROBES = 3  # the scan with lesions, and twice with more noise
_SHARED_SERIES = 6  # the aligned scan, the added noise, and four of the control
_SMALL_FILES = 1e6  # a run's model, noise map and report
_HINT = "Free some space (see 'difusion cache'), or choose another place"


def fit_in_memory(plan: Plan, memory: float) -> int:
    """Refuse the runs that need more bytes than `memory`, and return how many jobs it holds."""
    most = 1.0
    for group in plan.groups:
        first = group[0].source
        shape = *first.image.shape[:3], sum(item.source.image.shape[3] for item in group)
        needed = memory_needed(shape, first.has_phase)
        if any(plan.request.error):
            needed += memory_for_error(shape, first.has_phase)
        if needed <= memory:
            most = max(most, needed + memory_for_motion(shape))
            continue
        cause = f"needs about {format_bytes(needed)} of memory"
        for item in group:
            plan.failed[item.run] = InputError(item.run, cause, "Raise --mem, or crop the image")
    plan.groups = [group for group in plan.groups if group[0].run not in plan.failed]
    return max(1, int(memory // most))


def check_space(plan: Plan, work_dir: Path, at_once: int) -> None:
    """Refuse a study of which not one run fits, and warn of one that may not fit to its end.

    The work folder has to hold so many runs `at_once`.
    """
    items = sorted(plan.pending, key=_size)
    require_space(items[0].run.name, items[:1], plan, work_dir)
    try:
        require_space("The study", items, plan, work_dir, at_once)
    except InputError as shortage:
        alerts.warning("%s Until then, its last runs may be refused.", shortage)


def require_space(
    subject: str, items: list[PlannedRun], plan: Plan, work_dir: Path, at_once: int = 1
) -> None:
    """Refuse runs that would fill a disk, if the last of them are in the work folder `at_once`."""
    request = plan.request
    out_dir = plan.output.root
    # Each arm denoises the whole series; in an evaluation, also each fold and each probe.
    series = arms = 1 + len(request.compare)
    if request.evaluation:
        series += (request.evaluation.folds + _PROBES) * (1 + arms) + _SHARED_SERIES
        series += (2 + 2 * arms) * bool(request.companions.repeat)  # each also aligned
    results = (1 + sum(request.error)) * sum(map(_size, items))
    scratch = (series + sum(request.error)) * sum(map(_size, items[-at_once:]))
    if _nearest(work_dir).stat().st_dev == _nearest(out_dir).stat().st_dev:
        results = scratch = results + scratch
    for folder, needed in ((out_dir, results), (work_dir, scratch)):
        if needed > (free := shutil.disk_usage(_nearest(folder)).free):
            cause = f"needs about {format_bytes(needed)} of disk and {format_bytes(free)} is free"
            raise InputError(folder, f"{subject} {cause}", _HINT)


def _size(item: PlannedRun) -> float:
    """Estimate the bytes of one series of a run."""
    return _BYTES_PER_VALUE * math.prod(item.source.image.shape) + _SMALL_FILES


def _nearest(folder: Path) -> Path:
    """Return the folder, or the first of its parents that exists."""
    return folder if os.path.exists(folder) else _nearest(folder.absolute().parent)

"""Whether the disks have room for a study."""

import os
import shutil
from pathlib import Path

import attrs

from pydra_difusion.bids.plan import PlannedRun, Request
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.machine import format_bytes

_BYTES_PER_VALUE = 4  # float32, which gzip hardly shrinks
_PROBES = 3  # the scan with lesions, and twice with more noise
_SHARED_SERIES = 6  # the aligned scan, the added noise, and four of the control
_SMALL_FILES = 1e6  # a run's model, noise map and report


@attrs.frozen
class DiskSpace:
    """The folders that a study writes to, and what it is asked to write."""

    out_dir: Path
    kept_work_dir: Path | None
    request: Request

    def require_for_run(self, item: PlannedRun) -> None:
        """Refuse a run that would fill a disk."""
        if shortage := self._shortage([item], [item]):
            folder, cause = shortage
            hint = "Free some space (see 'difusion cache'), or choose another place"
            raise InputError(folder, f"{item.run.name} {cause}", hint)

    def check_for_study(self, items: list[PlannedRun], at_once: int) -> None:
        """Refuse a study of which not one run fits, and warn of one that may not fit to its end."""
        if not (items := sorted(items, key=lambda item: item.values)):
            return
        self.require_for_run(items[0])
        if shortage := self._shortage(items, items if self.kept_work_dir else items[-at_once:]):
            folder, cause = shortage
            message = f"The study {cause}, so its last runs may be refused."
            if self.kept_work_dir:
                message += " Without --work-dir, each run's scratch files are freed as it ends."
            warn(folder, [message])

    def _shortage(
        self, delivered: list[PlannedRun], in_work: list[PlannedRun]
    ) -> tuple[Path, str] | None:
        """Return a folder whose disk cannot hold all that is asked of it, and by how much."""
        # Each arm denoises the whole series; in an evaluation, also each fold and each probe.
        series = arms = 1 + len(self.request.compare)
        if evaluation := self.request.evaluation:
            series += (evaluation.folds + _PROBES) * (1 + arms) + _SHARED_SERIES
            series += (2 + 2 * arms) * bool(self.request.companions.repeat)  # each also aligned
        error_series = sum(self.request.error)
        results = (1 + error_series) * _size(delivered)
        scratch = (series + error_series) * _size(in_work)
        work_dir = self.kept_work_dir or self.out_dir
        if _nearest(work_dir).stat().st_dev == _nearest(self.out_dir).stat().st_dev:
            results = scratch = results + scratch
        for folder, needed in ((self.out_dir, results), (work_dir, scratch)):
            if needed > (free := shutil.disk_usage(_nearest(folder)).free):
                cause = (
                    f"needs about {format_bytes(needed)} of disk and {format_bytes(free)} is free"
                )
                return folder, cause
        return None


def _size(items: list[PlannedRun]) -> float:
    """Estimate the bytes of one series of each run."""
    return sum(_BYTES_PER_VALUE * item.values + _SMALL_FILES for item in items)


def _nearest(folder: Path) -> Path:
    """Return the folder, or the first of its parents that exists."""
    return next(p for p in (folder.absolute(), *folder.absolute().parents) if os.path.exists(p))

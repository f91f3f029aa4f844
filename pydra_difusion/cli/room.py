"""Whether the disks and the memory have room for a study."""

from __future__ import annotations

import os
import re
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Self

import attrs

from pydra_difusion.cli.telling import warn
from pydra_difusion.support.errors import refusal

if TYPE_CHECKING:
    from pydra_difusion.bids.plan import Item

_BYTES_A_VALUE = 4  # float32, which gzip hardly shrinks
_SMALL_FILES = 1e6  # a run's model, noise map and report
_UNITS = {"K": 1e3, "M": 1e6, "": 1e6, "G": 1e9, "T": 1e12}


def in_units(size: float) -> str:
    """A number of bytes, as people say it."""
    for unit in ("kB", "MB", "GB", "TB"):
        if (size := size / 1000) < 1000 or unit == "TB":
            break
    return f"{size:.1f} {unit}"


def memory_limit(text: str) -> float:
    """The bytes that ``--mem`` allows. As in other BIDS apps, a bare number is megabytes."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?(?:([KMGT])B?)?", text.strip().upper())
    if not found or not float(found[1]):
        raise refusal("--mem", f"{text!r} is not a size", "Give megabytes, or a size like 16G")
    return float(found[1]) * _UNITS[found[2] or ""]


@attrs.frozen
class Room:
    """The places that a study writes to, and how many series a run leaves in the work folder."""

    out_dir: Path
    kept_work_dir: Path | None
    series: int

    @classmethod
    def of(cls, out_dir: Path, kept_work_dir: Path | None, arms: int, folds: int) -> Self:
        """Each arm denoises the whole series, and a copy of it without each fold."""
        return cls(out_dir, kept_work_dir, arms + folds * (1 + arms))

    def require_for_run(self, item: Item) -> None:
        """Refuse a run that would fill a disk."""
        if shortage := self._shortage([item], [item]):
            folder, cause = shortage
            cure = "Free some space (see 'difusion cache'), or choose another place"
            raise refusal(folder, f"{item.run.name} {cause}", cure)

    def check_for_study(self, items: list[Item], at_once: int) -> None:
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

    def _shortage(self, delivered: list[Item], in_work: list[Item]) -> tuple[Path, str] | None:
        """A folder whose disk cannot hold all that is asked of it, and by how much."""
        results, scratch = _size(delivered), self.series * _size(in_work)
        work_dir = self.kept_work_dir or self.out_dir
        if _nearest(work_dir).stat().st_dev == _nearest(self.out_dir).stat().st_dev:
            results = scratch = results + scratch
        for folder, needed in ((self.out_dir, results), (work_dir, scratch)):
            if needed > (free := shutil.disk_usage(_nearest(folder)).free):
                cause = f"needs about {in_units(needed)} of disk and {in_units(free)} is free"
                return folder, cause
        return None


def _size(items: list[Item]) -> float:
    return sum(_BYTES_A_VALUE * item.values + _SMALL_FILES for item in items)


def _nearest(folder: Path) -> Path:
    """The folder, or the first of its parents that exists."""
    return next(p for p in (folder.absolute(), *folder.absolute().parents) if os.path.exists(p))

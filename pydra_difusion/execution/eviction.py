"""Finding what a work folder holds, and removing it without harm to running jobs.

A driver marks each result as it uses it. So nothing that was last used before the oldest
living driver began is being relied on, and whatever is being made has its lease held.
"""

import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import attrs

from pydra_difusion.execution.cache import (
    CHECKSUMS,
    REMOVED,
    cache_lease,
    remove,
    remove_pydras_locks,
)
from pydra_difusion.support.files import make_folder

_RESULT = re.compile(r"(python|workflow|shell)-[0-9a-f]{32}")
_IMAGE = re.compile(r"image-[0-9a-f]{16}")
_DEBRIS = re.compile(rf"{re.escape(REMOVED)}[0-9a-f]{{32}}|[0-9a-f]{{32}}_info\.json")
_JOB = re.compile(r".+-[0-9a-f]{12}")
_CHECKPOINTS = re.compile(r"[0-9a-f]{24}")


@attrs.frozen
class Entry:
    """One thing that can be removed from the cache at `root`."""

    root: Path
    path: Path
    kind: str  # result, unfinished, checkpoint, log or debris

    def last_use(self) -> float:
        """When it was last written or used, or 0 if it is gone."""
        for path in (self.path / CHECKSUMS, self.path):
            with suppress(OSError):
                return path.stat().st_mtime
        return 0

    def files(self) -> list[Path]:
        """The files in it."""
        if self.path.is_file():
            return [self.path]
        return [Path(top, name) for top, _, names in os.walk(self.path) for name in names]

    @contextmanager
    def if_idle(self, busy_since: float) -> Iterator[bool]:
        """Yields whether it is unused, and keeps it so during the block."""
        with cache_lease(self.root, f"{self.path.name}.run").if_free(even_if_full=True) as free:
            yield free and self.last_use() < busy_since

    def remove(self) -> None:
        """Delete it, with any lock file that Pydra left for it."""
        if self.path.is_dir():
            remove(self.path, self.root)
        self.path.unlink(missing_ok=True)
        remove_pydras_locks(self.path)


def is_work_folder(folder: Path) -> bool:
    """Whether anything was ever submitted with `folder` as its cache."""
    return any((root / "locks").is_dir() for root in caches_in(folder))


def caches_in(work_dir: Path) -> list[Path]:
    """A work folder, and the cache of each image in it."""
    return [work_dir, *_named(work_dir, _IMAGE)]


def entries(root: Path) -> Iterator[Entry]:
    """What submissions have left in a cache. Nothing else that may lie there is included."""
    for path in _named(root, _RESULT):
        yield Entry(root, path, "result" if (path / CHECKSUMS).exists() else "unfinished")
    if not _IMAGE.fullmatch(root.name):  # an image's checkpoints are its work folder's
        for path in _named(root / "checkpoints", _CHECKPOINTS):
            yield Entry(root, path, "checkpoint")
    yield from (Entry(root, path, "log") for path in _named(root / "jobs", _JOB))
    yield from (Entry(root, path, "debris") for path in _named(root, _DEBRIS))


@contextmanager
def in_use(root: Path) -> Iterator[None]:
    """Keep all that is used in the cache during the block from being pruned."""
    name = uuid.uuid4().hex
    began = root / "owners" / f"{name}.began"
    with cache_lease(root, f"{name}.driver").held():
        began.touch()
        try:
            yield
        finally:
            began.unlink(missing_ok=True)


def busy_since(root: Path) -> float:
    """When the oldest work going on in the cache began, by the file system's clock, or now."""
    os.utime(folder := make_folder(root / "locks"))
    times = [folder.stat().st_mtime]
    marks = list((root / "owners").glob("*.began"))
    drivers, unclaimed = live_leases(root, "driver"), live_leases(root, "run")
    unclaimed -= live_leases(root, "claim")
    job_outlived_its_driver = any(not name.startswith("workflow-") for name in unclaimed)
    for began in marks:
        with suppress(FileNotFoundError):  # its driver has just ended
            if began.stem in drivers or job_outlived_its_driver:
                times.append(began.stat().st_mtime)
            else:
                began.unlink()
    return min(times)


def discard(root: Path, folders: Iterable[Path]) -> None:
    """Remove folders that the calling driver is done with, unless another driver is at work."""
    if len(live_leases(root, "driver")) == 1:
        for folder in folders:
            with suppress(OSError):
                remove(folder, root)


def remove_if_idle(work_dir: Path) -> None:
    """Remove a whole work folder, unless a driver is at work in it."""
    if not any(live_leases(root, "driver") for root in caches_in(work_dir)):
        shutil.rmtree(work_dir, ignore_errors=True)


def live_leases(root: Path, purpose: str) -> set[str]:
    """What is being held for `purpose` in a cache. The records of the dead are removed."""
    alive = set()
    for record in (root / "owners").glob(f"*.{purpose}"):
        with cache_lease(root, record.name).if_free(even_if_full=True) as free:
            if not free:
                alive.add(record.stem)
    return alive


def _named(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    paths = folder.glob("*")
    return sorted(p for p in paths if pattern.fullmatch(p.name) and not p.is_symlink())

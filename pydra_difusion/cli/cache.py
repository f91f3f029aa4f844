"""``difusion cache``."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pydra_difusion.cli.options import GeneralOptions
from pydra_difusion.execution.eviction import Entry, busy_since, caches_in, entries, is_work_folder
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import explain, one_line, refusal
from pydra_difusion.support.machine import format_bytes

_DAY = 24 * 3600
_MAX_NAMES = 3


def run(
    work_dir: Path,
    action: str,
    older_than: float,
    checkpoints: bool,
    dry_run: bool,
    general: GeneralOptions,
) -> None:
    """List, size or prune the entries that were last used over `older_than` days ago."""
    if not 0 <= older_than < math.inf:
        raise refusal("--older-than", f"{older_than:g} is out of range", "Give 0 or more days")
    if not is_work_folder(work_dir):
        raise refusal(work_dir, "is not a work folder", "Name one that was given as --work-dir")
    latest = time.time() - older_than * _DAY if older_than else math.inf
    found = {
        root: [entry for entry in entries(root) if entry.last_use() < latest]
        for root in caches_in(work_dir)
    }
    if action == "prune":
        general.say(_prune(found, checkpoints, dry_run))
        return
    usage, sizes, counts = _DiskUsage(), Counter[str](), Counter[str]()
    for entry in sorted((e for group in found.values() for e in group), key=Entry.last_use):
        size = usage.size_of(entry)
        sizes[entry.kind] += size
        counts[entry.kind] += 1
        if action == "list":
            print(one_line(_describe(entry, size, work_dir)))
    for kind in sorted(counts) if action == "size" else ():
        print(f"{kind:10} {counts[kind]:7} {format_bytes(sizes[kind]):>9}")
    print(f"{'total':10} {counts.total():7} {format_bytes(sizes.total()):>9}")


class _DiskUsage:
    """Counts a file once, though Pydra links it into each workflow that passes it on."""

    def __init__(self) -> None:
        self.seen: set[int] = set()

    def size_of(self, entry: Entry) -> int:
        size = 0
        for path in entry.files():
            with suppress(OSError):
                if (stat := path.lstat()).st_ino not in self.seen:
                    self.seen.add(stat.st_ino)
                    size += stat.st_size
        return size


def _describe(entry: Entry, size: int, work_dir: Path) -> str:
    used = time.strftime("%Y-%m-%d %H:%M", time.localtime(entry.last_use()))
    names = sorted(path.name for path in entry.files() if not path.name.startswith("_"))
    content = " ".join(names[:_MAX_NAMES]) + (" ..." if names[_MAX_NAMES:] else "")
    place = entry.path.relative_to(work_dir)
    return f"{entry.kind:10} {used} {format_bytes(size):>9}  {place}  {content}".rstrip()


def _prune(found: dict[Path, list[Entry]], checkpoints: bool, dry_run: bool) -> str:
    usage, outcomes, freed = _DiskUsage(), Counter[str](), 0
    for entry, idle in _each_while_held(found):
        if not idle:
            outcomes["in use"] += 1
        elif entry.kind == "checkpoint" and not checkpoints:
            outcomes["of unfinished training, which --checkpoints removes"] += 1
        else:
            size = usage.size_of(entry)
            try:
                if not dry_run:
                    entry.remove()
            except OSError as error:
                warn(entry.path, [explain(error)])
                continue
            outcomes["removed"] += 1
            freed += size
    verb, removed = "Would remove" if dry_run else "Removed", outcomes.pop("removed", 0)
    kept = "".join(f" Kept {count} {reason}." for reason, count in outcomes.items())
    return f"{verb} {removed} entries, {format_bytes(freed)}.{kept}"


def _each_while_held(found: dict[Path, list[Entry]]) -> Iterator[tuple[Entry, bool]]:
    for root, group in found.items():
        since = busy_since(root)
        for entry in group:
            with entry.if_idle(since) as idle:
                yield entry, idle

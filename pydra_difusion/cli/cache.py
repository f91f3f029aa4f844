"""``difusion cache``."""

import time
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from functools import cache
from pathlib import Path

from pydra_difusion.cli.options import GeneralOptions
from pydra_difusion.execution.eviction import Entry, busy_since, caches_in, entries, is_work_folder
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError, explain, one_line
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
    if not is_work_folder(work_dir):
        raise InputError(work_dir, "is not a work folder", "Name one that was given as --work-dir")
    found = [entry for root in caches_in(work_dir) for entry in entries(root)]
    if older_than:
        found = [entry for entry in found if entry.last_use() < time.time() - older_than * _DAY]
    if action == "prune":
        general.say(_prune(found, checkpoints, dry_run))
        return
    counted: set[int] = set()
    sizes = {entry: _size(entry, counted) for entry in sorted(found, key=Entry.last_use)}
    if action == "list":
        for entry, size in sizes.items():
            print(one_line(_describe(entry, size, work_dir)))
    else:
        for kind in sorted({entry.kind for entry in found}):
            _print_total(kind, [sizes[entry] for entry in found if entry.kind == kind])
    _print_total("total", sizes.values())


def _print_total(kind: str, sizes: Collection[int]) -> None:
    print(f"{kind:10} {len(sizes):7} {format_bytes(sum(sizes)):>9}")


def _size(entry: Entry, counted: set[int]) -> int:
    """Sum the bytes of the inodes not yet `counted`: Pydra links a file into each workflow."""
    size = 0
    for path in entry.files():
        with suppress(OSError):
            stat = path.lstat()
            if stat.st_ino not in counted:
                counted.add(stat.st_ino)
                size += stat.st_size
    return size


def _describe(entry: Entry, size: int, work_dir: Path) -> str:
    used = time.strftime("%Y-%m-%d %H:%M", time.localtime(entry.last_use()))
    names = sorted(path.name for path in entry.files() if not path.name.startswith("_"))
    content = " ".join(names[:_MAX_NAMES]) + (" ..." if names[_MAX_NAMES:] else "")
    path = entry.path.relative_to(work_dir)
    return f"{entry.kind:10} {used} {format_bytes(size):>9}  {path}  {content}".rstrip()


def _prune(found: list[Entry], checkpoints: bool, dry_run: bool) -> str:
    counted: set[int] = set()
    kept = Counter[str]()
    sizes = []
    since = cache(busy_since)
    for entry in found:
        with entry.if_idle(since(entry.root)) as idle:
            if not idle:
                kept["in use"] += 1
            elif entry.kind == "checkpoint" and not checkpoints:
                kept["of unfinished training, which --checkpoints removes"] += 1
            else:
                size = _size(entry, counted)
                try:
                    if not dry_run:
                        entry.remove()
                    sizes.append(size)
                except OSError as error:
                    warn(entry.path, [explain(error)])
    verb = "Would remove" if dry_run else "Removed"
    rest = "".join(f" Kept {count} {reason}." for reason, count in kept.items())
    return f"{verb} {len(sizes)} entries, {format_bytes(sum(sizes))}.{rest}"

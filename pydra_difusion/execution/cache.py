"""Care of Pydra's cache.

Left alone, Pydra reports a failure again after its cause is fixed, takes an interrupted job
for a finished one, returns files that were deleted or damaged, and waits for ever on a dead
host's lock. Whoever runs a job here holds a lease on it, which ends with its process on any
host; so whoever gets that lease knows that Pydra's own lock file is stale.
"""

import gc
import os
import pathlib
import shutil
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import chdir, suppress
from pathlib import Path
from typing import Any

import attrs
from fileformats.core import FileSet
from pydra.compose import workflow
from pydra.compose.base import Outputs, Task
from pydra.engine.job import Job

from pydra_difusion.execution.slurm_commands import is_on_a_node
from pydra_difusion.support.files import Inputs, Json, digest, load_json, share, write_json
from pydra_difusion.support.locks import Lease
from pydra_difusion.support.version import CODE_VERSION

# Python 3.13 pickles paths under this name, and a job's Python need not be its driver's.
sys.modules.setdefault("pathlib._local", pathlib)

#: The file that shows a job's folder to be finished. Its time tells when that was last wanted.
CHECKSUMS = "_sha256.json"
#: How the name of a folder begins while it is being deleted.
REMOVED = ".removed-"


def cache_lease(root: Path, name: str) -> Lease:
    """The lease on one named thing in the cache at `root`."""
    return Lease(root / "locks" / name, root / "owners" / name, is_on_a_node)


def lease(job: Job, purpose: str = "run") -> Lease:
    """A job's lease: ``run`` is held by its runner, ``claim`` by the driver that sent it."""
    return cache_lease(job.cache_root, f"{job.checksum}.{purpose}")


def files_in(value: Any) -> Iterator[FileSet]:
    """Yield every file in a task's inputs or outputs, however deeply it is nested."""
    if isinstance(value, FileSet):
        yield value
    elif attrs.has(type(value)):
        yield from files_in(attrs.astuple(value, recurse=False))
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from files_in(item)


def is_finished(job: Job) -> bool:
    """Whether the job ended well and its files are still as it left them."""
    try:
        record = load_json(job.cache_dir / CHECKSUMS)
        return record == _checksums(job, record["files"])
    except Exception:  # a record that cannot be read, for whatever reason, is no record
        return False


def mark_finished(job: Job) -> None:
    """Keep the checksums of what a job has just left. Without them it does not count as done."""
    pydras_records = [path.name for path in job.cache_dir.glob("_*") if path.is_file()]
    outputs = map(str, _files_under(_paths_in(job.result().outputs)))
    write_json(job.cache_dir / CHECKSUMS, _checksums(job, [*pydras_records, *outputs]))
    share(job.cache_dir)


def _checksums(job: Job, files: Iterable[str]) -> Json:
    # Pydra's key for a user's workflow ignores the code of its tasks, which may be ours.
    version = CODE_VERSION if isinstance(job.task, workflow.Task) else None
    return {"version": version, "files": {file: digest(job.cache_dir / file) for file in files}}


def _paths_in(task_or_outputs: Task | Outputs) -> list[Path]:
    return [path for fileset in files_in(task_or_outputs) for path in fileset.fspaths]


def _files_under(paths: list[Path]) -> Iterator[Path]:
    for path in paths:
        yield from filter(Path.is_file, path.rglob("*")) if path.is_dir() else [path]


def clear_stale_cache(job: Job, rerun: bool = False) -> bool:
    """Remove what a failed or dead run left. Return whether a good result is there instead.

    With `rerun`, no result is good. The caller holds the job's ``run`` lease.
    """
    remove_pydras_locks(job.cache_dir)
    if not rerun and is_finished(job):
        with suppress(OSError):
            os.utime(job.cache_dir / CHECKSUMS)
        return True
    if job.cache_dir.exists():
        _protect_inputs(job)
        remove(job.cache_dir, job.cache_root)
    return False


def remove_pydras_locks(folder: Path) -> None:
    """Remove the lock files that a dead run leaves beside its job's `folder`."""
    for ending in (".lock", "_save.lock"):
        Path(f"{folder}{ending}").unlink(missing_ok=True)


def _protect_inputs(job: Job) -> None:
    """A task writes only in its own folder, so that is where an output could be an input."""
    given = map(Path.resolve, _paths_in(job.task))
    # A workflow's folder has hard links to the inputs that it passes on, which may well go.
    inputs = Inputs(path for path in given if path.is_relative_to(job.cache_dir))
    for path in _files_under([job.cache_dir]):
        inputs.protect(path)


def remove(folder: Path, root: Path) -> None:
    """Take a folder away in one step, even one in which another user's job was killed."""
    aside = root / f"{REMOVED}{uuid.uuid4().hex}"
    with suppress(FileNotFoundError):
        folder.rename(aside)
    shutil.rmtree(aside, ignore_errors=True)


def run_job(job: Job) -> None:
    """Run a job in this process, or wait for whoever is running it and take their result."""
    # Pydra enters the job's folder, and stays there if it cannot save the result.
    with lease(job).held(), chdir(Path.cwd()):
        if clear_stale_cache(job):
            return
        try:
            job.run(rerun=True)
            mark_finished(job)
        except BaseException:
            # Nobody may take this attempt for the result, not even one that Pydra saved before it
            # found that an input had changed meanwhile.
            clear_stale_cache(job, rerun=True)
            raise
        finally:
            gc.collect(0)  # importing torch leaves a cycle that holds the job's frames and scan

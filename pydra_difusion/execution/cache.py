"""Care of Pydra's cache.

Left alone, Pydra reports a failure again after its cause is mended, takes an interrupted job
for a finished one, returns files that were deleted, and waits for ever on a dead host's lock.
Whoever runs a job here holds a lease on it, which ends with its process on any host; so
whoever gets that lease knows that Pydra's own lock file is stale.
"""

import gc
import os
import pathlib
import pickle
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import chdir, suppress
from pathlib import Path
from typing import TypeVar

import attrs
from fileformats.core import FileSet
from pydra.compose.base import Outputs, Task
from pydra.engine.job import Job
from pydra.engine.result import Result

from pydra_difusion.execution.leases import Lease
from pydra_difusion.support.files import share

# Python 3.13 pickles paths under this name, and a job's Python need not be its driver's.
sys.modules.setdefault("pathlib._local", pathlib)

Found = TypeVar("Found")
#: The file in a job's folder whose time tells when its result was last wanted.
LAST_USE = "_job.pklz"
#: How the name of a folder begins while it is being deleted.
REMOVED = ".removed-"


def lease(job: Job, purpose: str = "run") -> Lease:
    """A job's lease: ``run`` is held by its runner, ``claim`` by the driver that sent it."""
    return Lease(job.cache_root, f"{job.checksum}.{purpose}")


def values_in(value: object, kind: type[Found]) -> Iterator[Found]:
    """Every instance of `kind` in a value made of lists, tuples and dicts."""
    if isinstance(value, kind):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from values_in(item, kind)


def fields_of(task_or_outputs: Task | Outputs) -> list[object]:
    """The values of a task's inputs, or of its outputs."""
    return list(attrs.asdict(task_or_outputs, recurse=False).values())


def is_finished(job: Job) -> bool:
    """Whether the job ended well and its files are still as it left them."""
    record = job.cache_dir / "_result.pklz"
    try:
        result, written = pickle.loads(record.read_bytes()), record.stat().st_mtime_ns
        if result.errored or result.outputs is None:
            return False
        paths = (
            p for files in values_in(fields_of(result.outputs), FileSet) for p in files.fspaths
        )
        return all(path.stat().st_mtime_ns <= written for path in paths)
    except Exception:  # a record that cannot be read, for whatever reason, is no record
        return False


def mend(job: Job, rerun: bool = False) -> None:
    """Remove what a failed or dead run left, and mark a good result as used now.

    With `rerun`, no result is good. The caller holds the job's ``run`` lease.
    """
    for stale in (job.lockfile, Path(f"{job.cache_dir}_save.lock")):
        stale.unlink(missing_ok=True)
    if not rerun and is_finished(job):
        with suppress(OSError):
            os.utime(job.cache_dir / LAST_USE)
    else:
        remove(job.cache_dir, job.cache_root)


def mend_if_idle(job: Job) -> None:
    """`mend`, unless someone is running the job now."""
    with lease(job).if_free() as free:
        if free:
            mend(job)


def remove(folder: Path, root: Path) -> None:
    """Take a folder away in one step, even one in which another user's job was killed."""
    aside = root / f"{REMOVED}{uuid.uuid4().hex}"
    with suppress(FileNotFoundError):
        folder.rename(aside)
    shutil.rmtree(aside, ignore_errors=True)


def run_job(job: Job, rerun: bool = False) -> Result:
    """Run a job in this process, or wait for whoever is running it and take their result."""
    # Pydra enters the job's folder, and stays there if it cannot save the result.
    with lease(job).held(), chdir(Path.cwd()):
        mend(job)
        try:
            return job.run(rerun=rerun)
        except BaseException as error:
            # Nobody may take this attempt for the result, not even one that Pydra saved before it
            # found that an input had changed meanwhile.
            mend(job, rerun=isinstance(error, Exception))
            raise
        finally:
            share(job.cache_dir)
            gc.collect(0)  # importing torch leaves a cycle that holds the job's frames and scan

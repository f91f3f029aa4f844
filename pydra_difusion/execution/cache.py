"""Care of Pydra's cache.

Left alone, Pydra reports a failure again after its cause is mended, takes an interrupted job
for a finished one, returns files that were deleted, and waits for ever on a dead host's lock.
Whoever runs a job here holds a kernel lock on it, which ends with its process on any host; so
whoever gets that lock knows that Pydra's own lock file is stale.
"""

import asyncio
import pickle
import shutil
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import TypeVar

import attrs
from fileformats.core import FileSet
from filelock import BaseFileLock, FileLock, Timeout
from pydra.compose.base import Outputs, Task
from pydra.engine.job import Job
from pydra.engine.result import Result

Found = TypeVar("Found")


def lock(job: Job, purpose: str = "run") -> BaseFileLock:
    """A job's kernel lock: ``run`` is held by its runner, ``claim`` by the driver that sent it."""
    folder = job.cache_root / "locks"
    folder.mkdir(exist_ok=True)
    return FileLock(folder / f"{job.checksum}.{purpose}")


@asynccontextmanager
async def holding(wanted: BaseFileLock) -> AsyncIterator[None]:
    """Wait for a lock without blocking the other jobs."""
    delay = 0.05
    while True:
        try:
            wanted.acquire(blocking=False)
            break
        except Timeout:
            await asyncio.sleep(delay := min(2 * delay, 2))
    try:
        yield
    finally:
        wanted.release()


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


def mend(job: Job) -> None:
    """Remove what a failed or dead run left. The caller holds the job's ``run`` lock."""
    for stale in (job.lockfile, Path(f"{job.cache_dir}_save.lock")):
        stale.unlink(missing_ok=True)
    if job.cache_dir.exists() and not is_finished(job):
        shutil.rmtree(job.cache_dir, ignore_errors=True)


def mend_if_idle(job: Job) -> None:
    """`mend`, unless someone is running the job now."""
    with suppress(Timeout), lock(job).acquire(blocking=False):
        mend(job)


def run_job(job: Job, rerun: bool = False) -> Result:
    """Run a job in this process, or wait for whoever is running it and take their result."""
    with lock(job):
        mend(job)
        try:
            return job.run(rerun=rerun)
        except BaseException:
            mend(job)  # so that nobody who waits for it takes this attempt for the result
            raise

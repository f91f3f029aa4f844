"""Choosing a worker, and submitting a task to it."""

import asyncio
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from contextvars import copy_context
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from fileformats.core import FileSet
from pydra.compose.base import Outputs, Task
from pydra.engine import result
from pydra.engine.graph import DiGraph
from pydra.engine.job import Job
from pydra.engine.submitter import Submitter
from pydra.engine.workflow import Workflow

from pydra_difusion.execution.cache import clear_stale_cache, lease
from pydra_difusion.execution.containers import Container
from pydra_difusion.execution.event_loop import Value, with_own_event_loop
from pydra_difusion.execution.eviction import discard, in_use
from pydra_difusion.execution.slurm import SlurmWorker
from pydra_difusion.execution.workers import (
    SUBMISSION,
    CachingWorker,
    InlineWorker,
    ProcessWorker,
    Submission,
)
from pydra_difusion.support.cluster import Cluster
from pydra_difusion.support.defaults import WORKERS
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.fields import unknown
from pydra_difusion.support.files import PathLike, make_folder
from pydra_difusion.support.machine import thread_budget

_MAX_THREADS_PER_JOB = 8


def make_worker(
    name: str = "debug",
    *,
    cluster: Cluster = Cluster(),
    container: Container | None = None,
    processors: int | None = None,
    threads: int | None = None,
) -> CachingWorker:
    """A worker for `submit`.

    Parameters
    ----------
    name : {"debug", "cf", "slurm"}
        This process, parallel processes, or SLURM.
    cluster : Cluster
        What to ask of SLURM.
    container : Container, optional
        An image in which to run each job.
    processors, threads : int, optional
        ``cf`` divides the `processors` among jobs of `threads` each.

    Examples
    --------
    >>> make_worker("cf", processors=8, threads=2).capacity
    4
    """
    if name not in WORKERS:
        raise unknown("worker", "a choice", name, WORKERS)
    if name == "slurm":
        if not shutil.which("sbatch"):
            raise InputError(
                "worker slurm", "sbatch is not on the PATH", "Run on a login node, or use cf"
            )
        return SlurmWorker(cluster=cluster, container=container)
    if name == "debug" and container is None:
        return InlineWorker()
    processors = thread_budget(processors)
    threads = threads or min(processors, _MAX_THREADS_PER_JOB)
    jobs = max(1, processors // threads) if name == "cf" else 1
    return ProcessWorker(jobs=jobs, threads=threads, container=container)


def submit(task: Task, work_dir: PathLike, worker: str | CachingWorker = "debug") -> Outputs:
    """Run any Pydra task or workflow with `work_dir` as its cache, and return its outputs.

    Parameters
    ----------
    task : Task
        A Pydra task or workflow, with its inputs set.
    work_dir : path
        The cache. The outputs lie in it, so copy what you keep.
    worker : str or worker
        A name that `make_worker` takes, or a worker from it.

    Raises
    ------
    Exception
        A failed task's own error, once all that does not depend on it is done.

    Examples
    --------
    >>> from pydra_difusion.tasks import EstimateNoise
    >>> submit(EstimateNoise(dwi="dwi.nii.gz"), "work").sigma.fspath.name
    'dwi_sigma.nii'
    """

    def run(submitter: Submitter) -> Outputs:
        SUBMISSION.set(submission := Submission())
        try:
            return submitter(task, raise_errors=True).outputs
        except Exception as error:
            cause = submission.error or error
        raise cause

    return _drive(run, work_dir, worker)


def submit_each(
    count: int,
    make: Callable[[int], Task],
    deliver: Callable[[int, Outputs], None],
    work_dir: PathLike,
    worker: CachingWorker,
    keep: bool = True,
    recover: Callable[[Task, Submission], Task | None] = lambda *_: None,
) -> dict[int, Exception]:
    """Run `count` tasks, few at a time, and return the errors of those that failed, by index.

    Each is made when its turn comes and forgotten once it is delivered; unless `keep`, so are its
    files. Pydra's own split reads all inputs first, and looks at every branch whenever one ends.
    If a task fails, `recover` may give a lesser one to run in its place.
    """
    indices = iter(range(count))
    failures = {}
    running: dict[int, Submission] = {}

    async def outputs_of(submitter: Submitter, task: Task) -> Outputs:
        try:
            return (await worker.submit(Job(task, submitter=submitter, name="main"))).outputs
        except Exception:
            submission = SUBMISSION.get()
            if not (lesser := recover(task, submission)):
                raise
        submission.error = None
        submission.failed.clear()
        return await outputs_of(submitter, lesser)

    async def run_in_turn(submitter: Submitter) -> None:
        for index in indices:
            submission = running[index] = Submission()
            SUBMISSION.set(submission)
            try:
                deliver(index, await outputs_of(submitter, make(index)))
            except Exception as error:
                failures[index] = submission.error or error
            Workflow.clear_cache()
            del running[index]
            if not keep and index not in failures:
                needed = (other.folders for other in running.values())
                discard(submitter.cache_root, submission.folders.difference(*needed))

    async def run_all(submitter: Submitter) -> None:
        await asyncio.gather(*(run_in_turn(submitter) for _ in range(min(count, worker.capacity))))

    _drive(
        lambda submitter: submitter.loop.run_until_complete(run_all(submitter)), work_dir, worker
    )
    return failures


def _drive(
    run: Callable[[Submitter], Value], work_dir: PathLike, worker: str | CachingWorker
) -> Value:
    """Give `run` a submitter that is known to be using the cache, and end its jobs afterwards."""
    worker = make_worker(worker) if isinstance(worker, str) else worker
    root = top = Path(work_dir).resolve()
    top.mkdir(parents=True, exist_ok=True)
    if worker.container:
        root = worker.container.make_cache(top)
    checkpoints_in_use = in_use(top) if worker.container else nullcontext()

    def with_submitter() -> Value:
        Workflow.clear_cache()  # or a workflow built earlier would keep its old runtime
        submitter = _CleaningSubmitter(cache_root=root, worker=worker, clean_stale_locks=False)
        submitter.caller_folder = Path.cwd()
        with closing(submitter.worker):
            return run(submitter)

    with in_use(root), checkpoints_in_use, _hashes_under(root), _copying_if_no_links(root):
        return copy_context().run(with_own_event_loop, with_submitter)


class _CleaningSubmitter(Submitter):
    """Clears a job's earlier failure before Pydra can report it as that of this run."""

    caller_folder: Path

    async def expand_workflow_async(self, workflow_task: Job, rerun: bool) -> None:
        # Pydra enters each workflow's folder, and in the end goes back to wherever the process was
        # then: in another branch's folder, which may be gone by that time.
        try:
            workflow_task.task.construct()
        finally:
            os.chdir(self.caller_folder)
        await super().expand_workflow_async(workflow_task, rerun)

    def get_runnable_tasks(self, graph: DiGraph) -> list[Job]:
        jobs = super().get_runnable_tasks(graph)
        for job in jobs:
            with lease(job).if_free() as free:  # or else someone is running it now
                if free:
                    clear_stale_cache(job)
        return jobs


@contextmanager
def _hashes_under(root: Path) -> Iterator[None]:
    """Pydra keeps file hashes in the home folder, which a job may not have."""
    before = os.environ.get("PYDRA_HASH_CACHE")
    os.environ["PYDRA_HASH_CACHE"] = str(make_folder(root / "hashes") / str(os.getuid()))
    try:
        yield
    finally:
        del os.environ["PYDRA_HASH_CACHE"]
        os.environ.update({"PYDRA_HASH_CACHE": before} if before else {})


@contextmanager
def _copying_if_no_links(root: Path) -> Iterator[None]:
    """Pydra hard-links a workflow's outputs into its folder, and fails where a disk cannot."""
    original = result.copy_nested_files
    if not _has_hard_links(root):
        result.copy_nested_files = partial(original, supported_modes=FileSet.CopyMode.copy)
    try:
        yield
    finally:
        result.copy_nested_files = original


def _has_hard_links(folder: Path) -> bool:
    try:
        with TemporaryDirectory(dir=folder) as trial:
            Path(trial, "file").touch()
            os.link(Path(trial, "file"), Path(trial, "link"))
    except OSError:
        return False
    return True

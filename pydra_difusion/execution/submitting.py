"""Choosing a worker, and submitting a task to it."""

import asyncio
import os
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from pydra.compose.base import Outputs, Task
from pydra.engine.graph import DiGraph
from pydra.engine.job import Job
from pydra.engine.submitter import Submitter
from pydra.engine.workflow import Workflow

from pydra_difusion.defaults import WORKERS
from pydra_difusion.errors import refusal
from pydra_difusion.execution.cache import mend_if_idle
from pydra_difusion.execution.containers import Container
from pydra_difusion.execution.slurm import SlurmWorker
from pydra_difusion.execution.workers import CachingWorker, InlineWorker, Ledger, ProcessWorker
from pydra_difusion.fields import unknown
from pydra_difusion.files import PathLike
from pydra_difusion.machine import thread_budget
from pydra_difusion.resources import Cluster

_MOST_THREADS_A_JOB = 8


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
            raise refusal(
                "worker slurm", "sbatch is not on the PATH", "Run on a login node, or use cf"
            )
        return SlurmWorker(cluster=cluster, container=container)
    if name == "debug" and container is None:
        return InlineWorker()
    processors = thread_budget(processors)
    threads = threads or min(processors, _MOST_THREADS_A_JOB)
    jobs = max(1, processors // threads) if name == "cf" else 1
    return ProcessWorker(jobs=jobs, threads=threads, container=container)


def submit(
    task: Task,
    work_dir: PathLike,
    worker: str | CachingWorker = "debug",
    on_branch: Callable[[int, Outputs], None] | None = None,
) -> Outputs:
    """Run any Pydra task or workflow with `work_dir` as its cache, and return its outputs.

    Parameters
    ----------
    task : Task
        A Pydra task or workflow, with its inputs set.
    work_dir : path
        The cache. The outputs lie in it, so copy what you keep.
    worker : str or worker
        A name that `make_worker` takes, or a worker from it.
    on_branch : callable, optional
        Given the place and the outputs of each workflow of the outermost split, as it ends.

    Raises
    ------
    Exception
        A failed task's own error, once all that does not depend on it is done.

    Examples
    --------
    >>> from pydra_difusion.tasks import EstimateNoise
    >>> submit(EstimateNoise(dwi="dwi.nii.gz"), "work").sigma.fspath.name
    'sigma.nii'
    """
    if _in_event_loop():  # as in a notebook, whose thread cannot run a second one
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(submit, task, work_dir, worker, on_branch).result()
    worker = make_worker(worker) if isinstance(worker, str) else worker
    worker.ledger = Ledger(on_branch)
    root = Path(work_dir).resolve()
    root = worker.container.cache_under(root) if worker.container else root
    with _hashes_under(root), _own_event_loop():
        Workflow.clear_cache()  # or a workflow built earlier would keep its old runtime
        submitter = _MendingSubmitter(cache_root=root, worker=worker, clean_stale_locks=False)
        try:
            return submitter(task, raise_errors=True).outputs
        except Exception as error:
            cause = next(iter(worker.ledger.failures.values()), error)
        finally:
            submitter.worker.close()
    raise cause


class _MendingSubmitter(Submitter):
    """Clears a job's failed past before Pydra can look at it and take it for the present."""

    def get_runnable_tasks(self, graph: DiGraph) -> list[Job]:
        jobs = super().get_runnable_tasks(graph)
        for job in jobs:
            mend_if_idle(job)
        return jobs


def _in_event_loop() -> bool:
    try:
        return bool(asyncio.get_running_loop())
    except RuntimeError:
        return False


@contextmanager
def _hashes_under(root: Path) -> Iterator[None]:
    """Pydra keeps file hashes in the home folder, which a job may not have."""
    before = os.environ.get("PYDRA_HASH_CACHE")
    os.environ["PYDRA_HASH_CACHE"] = str(root / "hashes")
    try:
        yield
    finally:
        del os.environ["PYDRA_HASH_CACHE"]
        os.environ.update({"PYDRA_HASH_CACHE": before} if before else {})


@contextmanager
def _own_event_loop() -> Iterator[None]:
    """A loop whose jobs are all told to stop, and waited for, however the block ends."""
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)  # the ledger has what matters
    asyncio.set_event_loop(loop)
    try:
        yield
    finally:
        while pending := asyncio.all_tasks(loop):
            for task in pending:
                task.cancel()
            try:
                loop.run_until_complete(asyncio.wait(pending))
            except KeyboardInterrupt:  # the first one, passed up by an enclosing workflow
                continue
        loop.close()
        asyncio.set_event_loop(None)

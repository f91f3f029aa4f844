"""What all our workers share, and the two that run jobs on this machine."""

import asyncio
import os
import signal
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path

import attrs
from pydra.compose.base import Outputs
from pydra.engine.job import Job
from pydra.engine.result import Result
from pydra.workers.base import Worker

from pydra_difusion.execution import cache
from pydra_difusion.execution.containers import Container
from pydra_difusion.execution.demands import wants_gpu
from pydra_difusion.execution.event_loop import in_callers_thread
from pydra_difusion.execution.gpus import GpuPool
from pydra_difusion.execution.runner import JobFolder
from pydra_difusion.support.files import Json
from pydra_difusion.support.messages import log

#: The place in its split of each workflow that encloses the running job, outermost first.
_LINEAGE: ContextVar[tuple[int | None, ...]] = ContextVar("lineage", default=())


@attrs.define
class Ledger:
    """The driver's record of one submission. A branch is one workflow of the outermost split."""

    on_branch: Callable[[int, Outputs], None] | None = None
    failures: dict[int | None, Exception] = attrs.field(factory=dict)  # each branch's first
    gates: dict[object, asyncio.Semaphore] = attrs.field(factory=dict)
    #: The folders in the cache that each branch has used.
    folders: dict[int | None, set[Path]] = attrs.field(factory=dict)

    def note(self, error: Exception) -> None:
        """Keep an error before Pydra turns it into pages of text."""
        self.failures.setdefault(_branch(), error)

    def note_use(self, job: Job) -> None:
        """Count the job's result and its log among the running branch's folders."""
        self.folders.setdefault(_branch(), set()).update((job.cache_dir, JobFolder.place(job)))


def enter_branch(place: int) -> None:
    """Make all that the calling asyncio task submits from now on one branch."""
    _LINEAGE.set((place,))


def _branch() -> int | None:
    return next((place for place in _LINEAGE.get() if place is not None), None)


class CachingWorker:
    """Mixed into a Pydra worker, it skips cached jobs, caps those in flight, and keeps errors."""

    container: Container | None = None
    ledger: Ledger
    loop: asyncio.AbstractEventLoop

    @property
    def capacity(self) -> int:
        """How many jobs may be in flight."""
        return 1

    async def execute(self, job: Job, rerun: bool) -> None:
        """Get a job run."""
        raise NotImplementedError

    async def run(self, job: Job, rerun: bool = False) -> Result:
        """Run a task, unless its result is in the cache or about to be."""
        self.ledger.note_use(job)
        try:
            async with self._gate("jobs"), cache.lease(job, "claim").awaited():
                async with cache.lease(job).awaited():  # a job may have outlived its driver
                    cache.mend(job, rerun)
                if not job.cache_dir.exists():
                    await self.execute(job, rerun)
                else:
                    log.debug("%s was found in the cache", type(job.task).__name__)
            return job.result()
        except Exception as error:
            self.ledger.note(error)
            raise

    async def submit(self, job: Job, rerun: bool = False) -> Result:
        """Run a task or a workflow. Few branches run at once, so that results come steadily."""
        if not job.is_async:
            return await self.run(job, rerun)
        self.ledger.note_use(job)
        outer = _LINEAGE.get()
        token = _LINEAGE.set((*outer, job.state_index))
        try:
            async with self._gate(len(outer)), cache.lease(job).awaited():
                cache.mend(job)
                if is_cached := not rerun and job.cache_dir.exists():
                    log.debug("%s was found in the cache", type(job.task).__name__)
                result = await job.run_async(rerun=rerun)
                if not is_cached:
                    cache.mark_finished(job)
                if self.ledger.on_branch and outer == (None,) and job.state_index is not None:
                    self.ledger.on_branch(job.state_index, result.outputs)
                return result
        except Exception as error:
            self.ledger.note(error)
            raise
        finally:
            _LINEAGE.reset(token)

    def _gate(self, name: object) -> asyncio.Semaphore:
        return self.ledger.gates.setdefault(name, asyncio.Semaphore(self.capacity))

    def __getstate__(self) -> Json:
        return {}  # every job is pickled with its worker, of which it needs nothing

    def __setstate__(self, state: Json) -> None:
        self.__init__()  # type: ignore[misc]


@attrs.define(slots=False)
class InlineWorker(CachingWorker, Worker):
    """``debug``: one job after another, in this process."""

    _plugin_name = "difusion-inline"
    ledger: Ledger = attrs.field(factory=Ledger, init=False)

    async def execute(self, job: Job, rerun: bool) -> None:
        in_callers_thread(lambda: cache.run_job(job, rerun))


@attrs.define(slots=False)
class ProcessWorker(CachingWorker, Worker):
    """``cf``: each job in a new process, or a new container, `jobs` at a time.

    Unlike a pool of forks, this survives a job that is killed, and gives its memory back.
    """

    _plugin_name = "difusion-processes"
    jobs: int = 1
    threads: int = 1
    container: Container | None = None
    ledger: Ledger = attrs.field(factory=Ledger, init=False)
    gpus: GpuPool = attrs.field(factory=GpuPool, init=False)

    @property
    def capacity(self) -> int:
        return self.jobs

    async def execute(self, job: Job, rerun: bool) -> None:
        with self.gpus.least_busy(wants_gpu(job.task)) as environment:
            await self._run_process(job, rerun, environment)

    async def _run_process(self, job: Job, rerun: bool, gpu_environment: dict[str, str]) -> None:
        job_folder = JobFolder(job, rerun)
        command = job_folder.command()
        if self.container:
            gpu = wants_gpu(job.task) and self.container.gpu_present(job.task)
            command = self.container.wrap(job_folder.command("python"), job, gpu)
        with job_folder.log.open("ab") as output:
            process = await asyncio.create_subprocess_exec(
                *command,
                stdin=asyncio.subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=job_folder.path,
                env=os.environ | gpu_environment | {"OMP_NUM_THREADS": str(self.threads)},
                process_group=0,  # Ctrl-C reaches it through us, once
            )
        try:
            status = await process.wait()
        except asyncio.CancelledError:
            with suppress(ProcessLookupError):
                process.terminate()
            await process.wait()
            raise
        job_folder.pass_on_alerts()
        if status in (-signal.SIGKILL, 128 + signal.SIGKILL):
            raise job_folder.failure("was killed, perhaps for want of memory; run again to go on")
        if status:
            last = job_folder.log_text().strip().rpartition("\n")[2]
            raise job_folder.error() or job_folder.failure(f"ended with status {status}: {last}")

"""What all our workers share, and the two that run jobs on this machine."""

import asyncio
import os
import signal
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path

import attrs
from pydra.compose.base import Task
from pydra.engine.job import Job
from pydra.engine.result import Result
from pydra.utils.hash import hash_function
from pydra.workers.base import Worker

from pydra_difusion.execution import cache
from pydra_difusion.execution.containers import Container
from pydra_difusion.execution.demands import device_of, wants_gpu
from pydra_difusion.execution.event_loop import in_callers_thread
from pydra_difusion.execution.runner import JobFolder
from pydra_difusion.support.errors import DifusionError
from pydra_difusion.support.files import Json
from pydra_difusion.support.messages import log


@attrs.define
class Submission:
    """The driver's record of one submitted task, with all the jobs that it expands into."""

    #: Its first error, before Pydra turns that into pages of text.
    error: Exception | None = None
    #: The tasks and the workflows that failed.
    failed: list[Task] = attrs.field(factory=list)
    #: The results and logs in the cache that it has used.
    folders: set[Path] = attrs.field(factory=set)


#: The submission that the running job belongs to. Pydra's own ``Submitter`` sets none.
SUBMISSION: ContextVar[Submission] = ContextVar("submission")
#: The number of workflows that enclose the running job.
_DEPTH = ContextVar("depth", default=0)


@contextmanager
def _recording(job: Job) -> Iterator[None]:
    submission = SUBMISSION.get(Submission())
    submission.folders |= {job.cache_dir, JobFolder.path_for(job)}
    try:
        yield
    except Exception as error:
        # A workflow that is cancelled raises its jobs' earlier errors, and a study would go on.
        if (task := asyncio.current_task()) and task.cancelling():
            raise asyncio.CancelledError from error
        submission.error = submission.error or error
        submission.failed.append(job.task)
        raise


def _hash_of_inputs(job: Job) -> str:
    return hash_function(list(cache.files_in(job.task)))


def _is_cached(job: Job, rerun: bool) -> bool:
    if found := cache.clear_stale_cache(job, rerun):
        log.debug("%s was found in the cache", type(job.task).__name__)
    return found


@attrs.define(slots=False, kw_only=True)
class CachingWorker(Worker):
    """A Pydra worker that skips cached jobs, caps those in flight, and keeps errors."""

    container: Container | None = None

    @classmethod
    def plugin_name(cls) -> str:
        """The name that Pydra shows. It can infer only those of its own workers."""
        return cls.__name__

    @property
    def capacity(self) -> int:
        """How many jobs may be in flight."""
        return 1

    async def execute(self, job: Job) -> None:
        """Run a job that is not in the cache."""
        raise NotImplementedError

    async def run(self, job: Job, rerun: bool = False) -> Result:
        """Run a task, unless its result is in the cache or about to be."""
        with _recording(job):
            inputs = _hash_of_inputs(job)
            async with self.semaphores["jobs"], cache.lease(job, "claim").awaited():
                async with cache.lease(job).awaited():  # a job may have outlived its driver
                    is_cached = _is_cached(job, rerun)
                if not is_cached:
                    await self.execute(job)
                    if _hash_of_inputs(job) != inputs:  # the result is not that of its key
                        cache.remove(job.cache_dir, job.cache_root)
                        name = type(job.task).__name__
                        raise DifusionError(f"An input of {name} changed meanwhile. Run again.")
            return job.result()

    async def submit(self, job: Job, rerun: bool = False) -> Result:
        """Run a task or a workflow. Few workflows run at once, so that results come steadily."""
        if not job.is_async:
            return await self.run(job, rerun)
        depth = _DEPTH.get()
        token = _DEPTH.set(depth + 1)
        try:
            with _recording(job):
                async with self.semaphores[depth], cache.lease(job).awaited():
                    is_cached = _is_cached(job, rerun)
                    result = await job.run_async(rerun=rerun)
                    if not is_cached:
                        cache.mark_finished(job)
                    return result
        finally:
            _DEPTH.reset(token)

    @cached_property
    def semaphores(self) -> defaultdict[object, asyncio.Semaphore]:
        """The limits on jobs in flight, and on the workflows at each depth."""
        return defaultdict(lambda: asyncio.Semaphore(self.capacity))

    def close(self) -> None:
        """Be ready for another submission, which has another event loop."""
        self.semaphores.clear()

    def __getstate__(self) -> Json:
        return {}  # every job is pickled with its worker, of which it needs nothing

    def __setstate__(self, state: Json) -> None:
        self.__init__()  # type: ignore[misc]


class InlineWorker(CachingWorker):
    """``debug``: one job after another, in this process."""

    async def execute(self, job: Job) -> None:
        in_callers_thread(lambda: cache.run_job(job))


@attrs.define(slots=False, kw_only=True)
class ProcessWorker(CachingWorker):
    """``cf``: each job in a new process, or a new container, `jobs` at a time.

    Unlike a pool of forks, this survives a job that is killed, and gives its memory back.
    """

    jobs: int = 1
    threads: int = 1

    @cached_property
    def _jobs_on_gpu(self) -> dict[str, int]:
        return dict.fromkeys(_visible_gpus(), 0)

    @property
    def capacity(self) -> int:
        return self.jobs

    async def execute(self, job: Job) -> None:
        if not (wants_gpu(job.task) and self._jobs_on_gpu):
            await self._run_process(job)
            return
        gpu = min(self._jobs_on_gpu, key=self._jobs_on_gpu.__getitem__)
        self._jobs_on_gpu[gpu] += 1
        try:
            await self._run_process(job, CUDA_VISIBLE_DEVICES=gpu)
        finally:
            self._jobs_on_gpu[gpu] -= 1

    async def _run_process(self, job: Job, **gpu_environment: str) -> None:
        job_folder = JobFolder(job)
        # Docker fails if it is asked for a GPU that is absent.
        gpu = bool(gpu_environment) or (wants_gpu(job.task) and device_of(job.task) == "cuda")
        with job_folder.log.open("ab") as output:
            process = await asyncio.create_subprocess_exec(
                *job_folder.command(self.container, gpu),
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
        job_folder.forward_alerts()
        if status in (-signal.SIGKILL, 128 + signal.SIGKILL):
            raise job_folder.failure("was killed, perhaps for want of memory; run again to go on")
        if status:
            cause = f"ended with status {status}: {job_folder.last_line()}"
            raise job_folder.error() or job_folder.failure(cause)


def _visible_gpus() -> list[str]:
    """List the GPUs that this process may use, without torch, which a driver does not load."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is None:
        query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
        try:
            answer = subprocess.run(query, capture_output=True, text=True, timeout=60, check=True)
        except (OSError, subprocess.SubprocessError):
            return []
        listed = answer.stdout
    names = listed.replace(",", " ").split()
    return [name for name in names if name.isdigit() or name.startswith(("GPU-", "MIG-"))]

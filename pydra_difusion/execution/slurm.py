"""A SLURM worker, with resources per task and the cause of each failure."""

import asyncio
import math
import shlex
from collections.abc import Callable, Sequence
from functools import cached_property

import attrs
from pydra.engine.job import Job

from pydra_difusion.execution import cache
from pydra_difusion.execution.demands import resources_for
from pydra_difusion.execution.runner import JobFolder
from pydra_difusion.execution.scheduler import UNKNOWN, Scheduler
from pydra_difusion.execution.slurm_commands import JobId, Status
from pydra_difusion.execution.workers import CachingWorker
from pydra_difusion.support.cluster import Cluster, Needs, Resources
from pydra_difusion.support.errors import DifusionError

_CLUSTER_FAILURES = ("NODE_FAIL", "PREEMPTED", "BOOT_FAIL", "UNKNOWN")
_FILE_SYSTEM_LAG = 60  # seconds for which NFS may hide a result from another host
#: Our options, each with the prefixes of the user's options that SLURM refuses beside it.
_CONFLICTS = {
    "--mem": ("--mem-per-cpu", "--mem-per-gpu"),
    "--cpus-per-task": ("--cpus-per-gpu",),
    "--gres": ("--gpus", "-G"),
}


@attrs.define(slots=False, kw_only=True)
class SlurmWorker(CachingWorker):
    """One job a task. Give it to `submit`, or to Pydra's own ``Submitter``.

    ``sbatch_args`` is added to every job; `cluster` sets what differs between tasks.
    """

    cluster: Cluster = Cluster()
    sbatch_args: str = ""

    @cached_property
    def _scheduler(self) -> Scheduler:
        return Scheduler(self.cluster.poll_seconds)

    @property
    def capacity(self) -> int:
        return self.cluster.max_jobs

    async def execute(self, job: Job) -> None:
        job_folder = JobFolder(job, self.cluster.max_requeues)
        request = resources_for(job.task, self.cluster)
        command = job_folder.command(self.container, bool(request.gpus))
        script = job_folder.path / "job.sh"
        script.write_text(
            f"#!/bin/sh\nexport OMP_NUM_THREADS={request.cpus}\nexec {shlex.join(command)}\n"
        )
        arguments = [*self._options(job_folder, request), str(script)]

        def has_outcome() -> bool:
            return bool(job_folder.error()) or cache.is_finished(job)

        for attempts_left in range(self.cluster.max_requeues, -1, -1):
            log_before = len(job_folder.log_text())
            job_id, ending = await self._scheduler.run(arguments, has_outcome)
            cache.lease(job).forget_job(job_id.number)
            if ending.state in ("COMPLETED", UNKNOWN.state):
                await _wait_for_file_system(has_outcome)
            job_folder.forward_alerts()
            if cache.is_finished(job):
                return
            log = job_folder.log_text()[log_before:].lower()
            if "exceeded job memory limit" in log or "oom-kill" in log or "oom_kill" in log:
                ending = Status("OUT_OF_MEMORY")
            if not attempts_left or job_folder.error() or not _should_retry(job, ending):
                raise _failure(job_folder, job_id, ending, request)

    def close(self) -> None:
        """Cancel the jobs of a driver that is leaving."""
        super().close()
        self._scheduler.cancel_all()
        del self._scheduler

    def _options(self, job_folder: JobFolder, request: Resources) -> list[str]:
        user_options = [*shlex.split(self.sbatch_args), *request.args]
        defaults = [
            f"--job-name=difusion-{job_folder.task}",
            f"--chdir={job_folder.path}",
            f"--output={str(job_folder.log).replace('%', '%%')}",
            "--open-mode=append",
            "--ntasks=1",
            f"--cpus-per-task={request.cpus}",
            f"--mem={math.ceil(1024 * (request.memory_gb or 0))}M",
            f"--time={request.minutes}",
            *([f"--gres=gpu:{request.gpus}"] if request.gpus else []),
            *([f"--partition={request.partition}"] if request.partition else []),
        ]
        return [
            *(option for option in defaults if not _has_conflict(option, user_options)),
            *user_options,
        ]


def _has_conflict(option: str, others: Sequence[str]) -> bool:
    conflicts = _CONFLICTS.get(option.partition("=")[0], ())
    return any(other.startswith(conflicts) for other in others)


async def _wait_for_file_system(arrived: Callable[[], bool]) -> None:
    """Wait for a job's result or error to become visible on this host."""
    for _ in range(_FILE_SYSTEM_LAG):
        if arrived():
            return
        await asyncio.sleep(1)


def _should_retry(job: Job, ending: Status) -> bool:
    cut_off = ending.state == "TIMEOUT" or (ending.state == "FAILED" and ending.signal > 0)
    return ending.state in _CLUSTER_FAILURES or (cut_off and Needs.of(job.task).resumes)


def _failure(
    job_folder: JobFolder, job_id: JobId, ending: Status, request: Resources
) -> DifusionError:
    table = f"[slurm.tasks.{job_folder.task}]"
    named = {
        "CANCELLED": "was cancelled",
        "TIMEOUT": f"ran out of time at {request.minutes} min; raise minutes in {table}",
        "OUT_OF_MEMORY": (
            f"ran out of memory at {request.memory_gb:g} GB; raise memory_gb in {table}"
        ),
    }
    if _has_conflict("--mem", request.args):
        named["OUT_OF_MEMORY"] = f"ran out of memory; raise what args asks for in {table}"
    if ending.state not in named and (error := job_folder.error()):
        return error
    other = (
        f"was killed by signal {ending.signal}"
        if ending.signal
        else f"ended as {ending.state}: {job_folder.last_line()}"
    )
    return job_folder.failure(f"(SLURM job {job_id}) {named.get(ending.state, other)}")

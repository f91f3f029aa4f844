"""Pydra's SLURM worker, with resources per task and truthful endings."""

import asyncio
import math
import shlex
import time

import attrs
from pydra.engine.job import Job
from pydra.workers import slurm

from pydra_difusion.errors import DifusionError
from pydra_difusion.execution import cache
from pydra_difusion.execution.containers import Container
from pydra_difusion.execution.demands import resources_for, resumes
from pydra_difusion.execution.runner import JobFolder
from pydra_difusion.execution.scheduler import Ending, Scheduler
from pydra_difusion.execution.workers import CachingWorker, Ledger
from pydra_difusion.resources import Cluster, Resources

_NOT_ITS_FAULT = ("NODE_FAIL", "PREEMPTED", "BOOT_FAIL")
_FILE_SYSTEM_LAG = 60  # seconds for which NFS may hide a result from another host


@attrs.define(slots=False)
class SlurmWorker(CachingWorker, slurm.SlurmWorker):
    """One job a task. Give it to `submit`, or to Pydra's own ``Submitter``.

    ``sbatch_args`` is added to every job; `cluster` sets what differs between tasks.
    """

    _plugin_name = "difusion-slurm"
    cluster: Cluster = Cluster()
    container: Container | None = None
    ledger: Ledger = attrs.field(factory=Ledger, init=False)
    scheduler: Scheduler = attrs.field(
        default=attrs.Factory(lambda self: Scheduler(self.cluster.poll_seconds), takes_self=True),
        init=False,
    )

    @property
    def capacity(self) -> int:
        return self.cluster.max_jobs

    async def execute(self, job: Job, rerun: bool) -> None:
        job_folder = JobFolder(job, rerun, self.cluster.max_requeues)
        request = resources_for(job.task, self.cluster)
        command = job_folder.command()
        if self.container:
            command = self.container.wrap(job_folder.command("python"), job, bool(request.gpus))
        script = job_folder.path / "job.sh"
        script.write_text(
            f"#!/bin/sh\nexport OMP_NUM_THREADS={request.cpus}\nexec {shlex.join(command)}\n"
        )
        for attempts_left in range(self.cluster.max_requeues, -1, -1):
            job_id = self.scheduler.submit([*self._options(job_folder, request), str(script)])
            ending = await self.scheduler.ending(job_id)
            cache.lease(job).forget_job(job_id)
            if await _has_result(job, ending):
                return
            log = job_folder.log_text().lower()
            if "exceeded job memory limit" in log or "oom-kill" in log or "oom_kill" in log:
                ending = Ending("OUT_OF_MEMORY")
            cut_off = ending.state == "TIMEOUT" or (ending.state == "FAILED" and ending.signal)
            if not attempts_left or not (
                ending.state in _NOT_ITS_FAULT or (cut_off and resumes(job.task))
            ):
                raise _failure(job_folder, job_id, ending, request)

    def close(self) -> None:
        """Cancel the jobs of a driver that is leaving."""
        self.scheduler.cancel_all()

    def _options(self, job_folder: JobFolder, request: Resources) -> list[str]:
        return [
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
            *shlex.split(self.sbatch_args),
            *request.args,
        ]


async def _has_result(job: Job, ending: Ending) -> bool:
    deadline = time.monotonic() + (_FILE_SYSTEM_LAG if ending.state == "COMPLETED" else 0)
    while not (finished := cache.is_finished(job)) and time.monotonic() < deadline:
        await asyncio.sleep(1)
    return finished and ending.state in ("COMPLETED", "UNKNOWN")


def _failure(
    job_folder: JobFolder, job_id: str, ending: Ending, request: Resources
) -> DifusionError:
    table = f"[slurm.tasks.{job_folder.task}]"
    named = {
        "CANCELLED": "was cancelled",
        "TIMEOUT": f"ran out of time at {request.minutes} min; raise minutes in {table}",
        "OUT_OF_MEMORY": (
            f"ran out of memory at {request.memory_gb:g} GB; raise memory_gb in {table}"
        ),
    }
    if ending.state not in named and (error := job_folder.error()):
        return error
    last = job_folder.log_text().strip().rpartition("\n")[2]
    other = (
        f"was killed by signal {ending.signal}"
        if ending.signal
        else f"ended as {ending.state}: {last}"
    )
    return job_folder.failure(f"(SLURM job {job_id}) {named.get(ending.state, other)}")

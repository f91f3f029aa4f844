"""Pydra's SLURM worker, with resources per task and truthful endings."""

import asyncio
import math
import shlex
import time
from typing import Any

import attrs
from pydra.workers import slurm

from pydra_difusion.errors import DifusionError
from pydra_difusion.execution import cache
from pydra_difusion.execution.containers import Container
from pydra_difusion.execution.demands import resources_for, resumes
from pydra_difusion.execution.runner import Parcel
from pydra_difusion.execution.scheduler import Ending, Scheduler
from pydra_difusion.execution.workers import Careful, Ledger
from pydra_difusion.resources import Cluster, Resources

_NOT_ITS_FAULT = ("NODE_FAIL", "PREEMPTED", "BOOT_FAIL")
_FILE_SYSTEM_LAG = 60  # seconds for which NFS may hide a result from another host


@attrs.define(slots=False)
class SlurmWorker(Careful, slurm.SlurmWorker):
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

    async def execute(self, job: Any, rerun: bool) -> None:
        parcel = Parcel(job, rerun, self.cluster.max_requeues)
        request = resources_for(job.task, self.cluster)
        command = parcel.command()
        if self.container:
            command = self.container.wrap(parcel.command("python"), job, bool(request.gpus))
        script = parcel.folder / "job.sh"
        script.write_text(
            f"#!/bin/sh\nexport OMP_NUM_THREADS={request.cpus}\nexec {shlex.join(command)}\n"
        )
        for attempts_left in range(self.cluster.max_requeues, -1, -1):
            job_id = self.scheduler.submit([*self._options(parcel, request), str(script)])
            ending = await self.scheduler.ending(job_id)
            if await _has_result(job, ending):
                return
            log = parcel.log_text().lower()
            if "exceeded job memory limit" in log or "oom-kill" in log or "oom_kill" in log:
                ending = Ending("OUT_OF_MEMORY")
            cut_off = ending.state == "TIMEOUT" or (ending.state == "FAILED" and ending.signal)
            if not attempts_left or not (
                ending.state in _NOT_ITS_FAULT or (cut_off and resumes(job.task))
            ):
                raise _failure(parcel, job_id, ending, request)

    def close(self) -> None:
        """Cancel the jobs of a driver that is leaving."""
        self.scheduler.cancel_all()

    def _options(self, parcel: Parcel, request: Resources) -> list[str]:
        return [
            f"--job-name=difusion-{parcel.task}",
            f"--chdir={parcel.folder}",
            f"--output={str(parcel.log).replace('%', '%%')}",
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


async def _has_result(job: Any, ending: Ending) -> bool:
    deadline = time.monotonic() + (_FILE_SYSTEM_LAG if ending.state == "COMPLETED" else 0)
    while not (finished := cache.is_finished(job)) and time.monotonic() < deadline:
        await asyncio.sleep(1)
    return finished and ending.state in ("COMPLETED", "UNKNOWN")


def _failure(parcel: Parcel, job_id: str, ending: Ending, request: Resources) -> DifusionError:
    table = f"[slurm.tasks.{parcel.task}]"
    named = {
        "CANCELLED": "was cancelled",
        "TIMEOUT": f"ran out of time at {request.minutes} min; raise minutes in {table}",
        "OUT_OF_MEMORY": (
            f"ran out of memory at {request.memory_gb:g} GB; raise memory_gb in {table}"
        ),
    }
    if ending.state not in named and (error := parcel.error()):
        return error
    last = parcel.log_text().strip().rpartition("\n")[2]
    other = (
        f"was killed by signal {ending.signal}"
        if ending.signal
        else f"ended as {ending.state}: {last}"
    )
    return parcel.failure(f"(SLURM job {job_id}) {named.get(ending.state, other)}")

"""Talking to SLURM: submitting, cancelling, and watching all jobs with one query."""

import asyncio
import subprocess
from collections import Counter
from typing import NamedTuple

from pydra_difusion.errors import DifusionError, one_line

_ACTIVE = ("PENDING", "RUNNING", "REQUEUED", "SUSPENDED", "COMPLETING", "CONFIGURING", "RESIZING")
_PATIENCE = 5  # polls for which accounting may lag behind the queue


class Ending(NamedTuple):
    """How a job ended: SLURM's state, and the signal that killed it or 0."""

    state: str
    signal: int = 0


class Scheduler:
    """The jobs that one driver has in flight."""

    def __init__(self, longest_wait: float) -> None:
        self.longest_wait = longest_wait
        self._waiting: dict[str, asyncio.Future[Ending]] = {}
        self._unaccounted: Counter[str] = Counter()
        self._watcher: asyncio.Task[None] | None = None
        self._wait = 1.0

    def submit(self, arguments: list[str]) -> str:
        """Give a job to ``sbatch``; its id. This blocks, so that no id can be lost to Ctrl-C."""
        answer = _call("sbatch", "--parsable", *arguments)
        if answer.returncode:
            cause = " ".join(answer.stderr.split())
            raise DifusionError(
                one_line(f"SLURM refused a job: {cause}. Check the [slurm] settings.")
            )
        job_id = answer.stdout.split()[-1].split(";")[0]
        self._waiting[job_id] = asyncio.get_running_loop().create_future()
        return job_id

    async def ending(self, job_id: str) -> Ending:
        """Wait for a job to leave the queue."""
        self._wait = 1.0
        if self._watcher is None or self._watcher.done():
            self._watcher = asyncio.create_task(self._watch())
        return await self._waiting[job_id]

    def cancel_all(self) -> None:
        """Cancel whatever is still in flight."""
        if self._waiting:
            _call("scancel", *self._waiting)
            self._waiting.clear()

    async def _watch(self) -> None:
        while self._waiting:
            await asyncio.sleep(min(self._wait, self.longest_wait))
            self._wait = min(1.3 * self._wait, self.longest_wait)
            asked = list(self._waiting)
            queue = await asyncio.to_thread(
                _call, "squeue", "-h", "-o", "%i", "-j", ",".join(asked)
            )
            if queue.returncode and "Invalid job id" not in queue.stderr:
                continue  # the controller is busy or restarting; the jobs are not affected
            if gone := [job_id for job_id in asked if job_id not in queue.stdout.split()]:
                self._settle(gone, await asyncio.to_thread(_account, gone))

    def _settle(self, gone: list[str], endings: dict[str, Ending]) -> None:
        for job_id in gone:
            self._unaccounted[job_id] += 1
            if job_id in endings or self._unaccounted[job_id] > _PATIENCE:
                future = self._waiting.pop(job_id, None)
                if future and not future.done():
                    future.set_result(endings.get(job_id, Ending("UNKNOWN")))
            self._wait = 1.0


def is_on_a_node(job_id: str, restarts: int) -> bool | None:
    """Whether that start of a job is running or suspended; ``None`` if SLURM does not say."""
    answer = _call("squeue", "-h", "-t", "all", "-O", "State:30,RestartCnt", "-j", job_id)
    if answer.returncode:
        return False if "Invalid job id" in answer.stderr else None
    return answer.stdout.split() in (
        [state, str(restarts)] for state in ("RUNNING", "SUSPENDED", "STOPPED", "COMPLETING")
    )


def _account(job_ids: list[str]) -> dict[str, Ending]:
    answer = _call("sacct", "-nXP", "-o", "JobIDRaw,State,ExitCode", "-j", ",".join(job_ids))
    if "disabled" in answer.stderr:
        return dict.fromkeys(job_ids, Ending("UNKNOWN"))
    endings = {}
    for line in answer.stdout.splitlines():
        job_id, state, exit_code = line.split("|")
        status, number = map(int, exit_code.split(":"))
        if not state.startswith(_ACTIVE):
            endings[job_id] = Ending(state.split()[0], number or max(status - 128, 0))
    return endings


def _call(*command: str) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(command, capture_output=True, text=True, check=False, process_group=0)
    except OSError as error:
        return subprocess.CompletedProcess(command, 127, "", str(error))

"""Getting jobs into SLURM's queue, and watching them all with few queries."""

import asyncio
import re
from collections.abc import Callable
from contextlib import suppress

import attrs

from pydra_difusion.execution import slurm_commands as slurm
from pydra_difusion.execution.slurm_commands import JobId, SlurmError, Status
from pydra_difusion.support.alerts import alerts
from pydra_difusion.support.errors import DifusionError, one_line

#: The ending of a job that neither the controller nor accounting can tell of.
UNKNOWN = Status("UNKNOWN")

_EARLY_POLLS = 12  # a driver's first polls come sooner than `poll_seconds`, for short runs
_ACCOUNTING_LAG = 300  # seconds for which accounting may be down, or behind the queue
_SHORT_OUTAGE = 60
_LONGEST_OUTAGE = 2 * 3600
_LONGEST_BACK_OFF = 300
_QUEUE_IS_FULL = re.compile(r"(Max|Grp)Submit|temporarily|try again", re.IGNORECASE)
_NO_ANSWER = re.compile(
    r"timed out|unable to contact|zero bytes|connection (refused|reset|failure)|standby mode"
    r"|transport endpoint|communication|unexpected (missing socket|message)",
    re.IGNORECASE,
)
_NEVER_STARTS = re.compile(r"Partition(TimeLimit|Config)|PerJob|BadConstraints|[Hh]eld")


@attrs.define
class _Watched:
    ending: asyncio.Future[Status]
    has_outcome: Callable[[], bool]
    last_heard: float
    last_queued: float
    alerted: bool = False


class Scheduler:
    """The jobs that one driver has in flight."""

    def __init__(self, poll_seconds: float) -> None:
        self.poll_seconds = poll_seconds
        self._reset()

    def _reset(self) -> None:
        self._watched: dict[JobId, _Watched] = {}
        self._watcher: asyncio.Task[None] | None = None
        self._submitting = asyncio.Lock()
        self._unconfirmed: list[str] | None = None  # of an sbatch that gave no answer
        self._early_polls = _EARLY_POLLS
        self._early_wait = 1.0
        self._failing_since: float | None = None
        self._abort_reason: str | None = None

    async def run(
        self, arguments: list[str], has_outcome: Callable[[], bool]
    ) -> tuple[JobId, Status]:
        """Submit a job and wait for its end.

        `has_outcome` tells whether its result or error is on disk, for when SLURM cannot.
        """
        async with self._submitting:  # so that one job tries again, and not all of them
            job = await self._submit(arguments)
        ending = asyncio.get_running_loop().create_future()
        self._watched[job] = _Watched(ending, has_outcome, _now(), _now())
        self._early_wait = 1.0
        if self._watcher is None or self._watcher.done():
            self._watcher = asyncio.create_task(self._watch())
        return job, await ending

    def cancel_all(self) -> None:
        """Cancel whatever is still in flight, and be ready for another submission."""
        jobs = list(self._watched)
        with suppress(SlurmError):
            if self._unconfirmed and (job := slurm.find_queued(self._unconfirmed)):
                jobs.append(job)
        self._reset()
        _cancel(jobs)

    async def _submit(self, arguments: list[str]) -> JobId:
        """The calls block, so that Ctrl-C cannot come between sbatch and our noting its job."""
        since = _now()
        delay = min(2, self.poll_seconds)
        while not self._abort_reason:
            try:
                return self._submit_once(arguments)
            except SlurmError as error:
                cause = str(error)
            if not (_QUEUE_IS_FULL.search(cause) or _NO_ANSWER.search(cause)):
                self._unconfirmed = None
                raise DifusionError(
                    one_line(f"SLURM refused a job: {cause}. Check the [slurm] settings.")
                )
            if self._watched:  # our own jobs will make room
                since = _now()
            if _now() - since > _LONGEST_OUTAGE:
                self._abort(f"SLURM has taken no job for two hours: {cause}")
                break
            alerts.warning("SLURM is not accepting jobs now (%s). It will be tried again.", cause)
            await asyncio.sleep(delay)
            delay = min(2 * delay, max(_LONGEST_BACK_OFF, self.poll_seconds))
        raise DifusionError(self._abort_reason)

    def _submit_once(self, arguments: list[str]) -> JobId:
        """A controller that did not answer may yet have taken the job, so look for it first."""
        if not (job := slurm.find_queued(arguments) if self._unconfirmed else None):
            self._unconfirmed = arguments
            try:
                job = slurm.sbatch(arguments)
            except SlurmError as error:
                self._unconfirmed = arguments if _NO_ANSWER.search(str(error)) else None
                raise
        self._unconfirmed = None
        return job

    async def _watch(self) -> None:
        try:
            while self._watched:
                await asyncio.sleep(self._next_wait())
                await self._poll(list(self._watched))
        except Exception as error:  # or the jobs would be waited for without end
            self._abort(f"The queue could not be watched: {error!r}")

    def _next_wait(self) -> float:
        self._early_wait = min(2 * self._early_wait, self.poll_seconds)
        if self._early_polls and self._early_wait < self.poll_seconds:
            self._early_polls -= 1
            return self._early_wait
        return self.poll_seconds

    async def _poll(self, jobs: list[JobId]) -> None:
        queued, failure = await _query(slurm.squeue, jobs)
        absent = [job for job in jobs if job not in queued]
        accounted, sacct_error = await _query(slurm.sacct, absent) if absent else ({}, "")
        for job in jobs:
            if not (watched := self._watched.get(job)):
                continue
            if status := queued.get(job) or accounted.get(job):
                watched.last_heard = _now()
            if job in queued:
                watched.last_queued = _now()
            if status and status.ended:
                self._end(job, status)
            elif job not in queued and watched.has_outcome():
                self._end(job, UNKNOWN)
            elif status:
                _alert_if_stuck(job, watched, status)
            elif not failure and (
                "disabled" in sacct_error or _now() - watched.last_heard > _ACCOUNTING_LAG
            ):
                self._end(job, UNKNOWN)
        self._note_outage(failure)

    def _end(self, job: JobId, status: Status) -> None:
        if status.state in ("UNKNOWN", "PREEMPTED", "NODE_FAIL"):
            with suppress(SlurmError):  # it may still be running, or about to be requeued
                slurm.scancel([job])
        if not (ending := self._watched.pop(job).ending).done():
            ending.set_result(status)

    def _note_outage(self, failure: str) -> None:
        if not failure:
            self._failing_since = None
        elif self._failing_since is None:
            self._failing_since = _now()
        elif _now() - self._failing_since > _SHORT_OUTAGE:
            alerts.warning("SLURM's queue cannot be read (%s). It will be tried again.", failure)
            heard = max((watched.last_heard for watched in self._watched.values()), default=_now())
            if _now() - heard > _LONGEST_OUTAGE:
                self._abort(f"SLURM's queue could not be read for two hours: {failure}")

    def _abort(self, cause: str) -> None:
        self._abort_reason = one_line(f"{cause}. Run the same command again once SLURM answers.")
        watched = self._watched
        self._watched = {}
        _cancel(list(watched))
        for each in watched.values():
            if not each.ending.done():
                each.ending.set_exception(DifusionError(self._abort_reason))


async def _query(
    command: Callable[[list[JobId]], dict[JobId, Status]], jobs: list[JobId]
) -> tuple[dict[JobId, Status], str]:
    """Return a command's answer, and its error message if it failed."""
    try:
        return await asyncio.to_thread(command, jobs), ""
    except SlurmError as error:
        return {}, str(error)


def _alert_if_stuck(job: JobId, watched: _Watched, status: Status) -> None:
    if watched.alerted:
        return
    if status.state == "PENDING" and _NEVER_STARTS.search(status.reason):
        hint = "Check the [slurm] settings, or release the job if it is held"
        alerts.warning("SLURM job %s may never start (%s). %s.", job, status.reason, hint)
    elif _now() - watched.last_queued > _ACCOUNTING_LAG:
        doubt = f"has left the queue, but sacct still reports it as {status.state}"
        alerts.warning("SLURM job %s %s. The run will wait for it to end.", job, doubt)
    else:
        return
    watched.alerted = True


def _cancel(jobs: list[JobId]) -> None:
    try:
        slurm.scancel(jobs)
    except SlurmError as error:
        numbers = " ".join(map(str, jobs))
        alerts.warning(
            "Jobs could not be cancelled (%s). To stop them, run: scancel %s", error, numbers
        )


def _now() -> float:
    return asyncio.get_running_loop().time()

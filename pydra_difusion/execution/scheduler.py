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
_SHORTEST_WAIT = 2  # seconds, like those below
_ACCOUNTING_LAG = 300  # for which accounting may be down, or behind the queue
_SHORT_OUTAGE = 60
_LONGEST_OUTAGE = 2 * 3600
_LONGEST_BACK_OFF = 300
_PASSING_REFUSAL = re.compile(
    r"(Max|Grp)Submit|temporarily|try again"  # the queue is full
    r"|timed out|unable to contact|zero bytes|connection (refused|reset|failure)|standby mode"
    r"|transport endpoint|communication|unexpected (missing socket|message)",
    re.IGNORECASE,
)
_NEVER_STARTS = re.compile(r"Partition(TimeLimit|Config)|PerJob|BadConstraints|[Hh]eld")


@attrs.define
class _Poll:
    """What one look at SLURM has shown of the jobs in flight."""

    queued: dict[JobId, Status] = attrs.Factory(dict)
    accounted: dict[JobId, Status] = attrs.Factory(dict)  # of those that are not queued
    queue_error: str = ""
    has_accounting: bool = True


class Scheduler:
    """The jobs that one driver has in flight.

    SLURM's commands are called in the event loop's own thread, so that nothing comes between
    ``sbatch`` and our noting its job, and each poll covers all the jobs that wait for it.
    """

    def __init__(self, poll_seconds: float) -> None:
        self.poll_seconds = poll_seconds
        self._in_flight: set[JobId] = set()
        self._submitting = asyncio.Lock()
        self._unconfirmed: list[str] | None = None  # the arguments of an sbatch that gave no id
        self._submitted_at = 0.0
        self._next_poll: asyncio.Task[_Poll] | None = None
        self._early_polls = _EARLY_POLLS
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
        self._in_flight.add(job)
        self._unconfirmed = None
        self._submitted_at = _now()
        ending = await self._wait_for(job, has_outcome)
        if ending.state in ("UNKNOWN", "PREEMPTED", "NODE_FAIL"):
            with suppress(SlurmError):  # it may still be running, or about to be requeued
                slurm.scancel([job])
        self._in_flight.discard(job)
        return job, ending

    def cancel_all(self) -> None:
        """Cancel whatever is still in flight."""
        with suppress(SlurmError):
            if self._unconfirmed and (job := slurm.find_queued(self._unconfirmed)):
                self._in_flight.add(job)
        try:
            slurm.scancel(self._in_flight)
        except SlurmError as error:
            numbers = " ".join(map(str, self._in_flight))
            alerts.warning(
                "Jobs could not be cancelled (%s). To stop them, run: scancel %s", error, numbers
            )

    async def _submit(self, arguments: list[str]) -> JobId:
        delay = min(_SHORTEST_WAIT, self.poll_seconds)
        while not self._abort_reason:
            try:
                # A controller that gave no answer may yet have taken the job.
                job = slurm.find_queued(arguments) if self._unconfirmed else None
                self._unconfirmed = arguments
                return job or slurm.sbatch(arguments)
            except SlurmError as error:
                cause = str(error)
            if not _PASSING_REFUSAL.search(cause):
                self._unconfirmed = None
                raise DifusionError(
                    one_line(f"SLURM refused a job: {cause}. Check the [slurm] settings.")
                )
            if self._count_outage(cause) > _LONGEST_OUTAGE:
                break
            alerts.warning("SLURM is not accepting jobs now (%s). It will be tried again.", cause)
            await asyncio.sleep(delay)
            delay = min(2 * delay, max(_LONGEST_BACK_OFF, self.poll_seconds))
        raise DifusionError(self._abort_reason)

    async def _wait_for(self, job: JobId, has_outcome: Callable[[], bool]) -> Status:
        last_heard = last_queued = _now()
        alerted = False
        while not self._abort_reason:
            if self._next_poll is None or self._next_poll.done():
                self._next_poll = asyncio.create_task(self._poll())
            poll = await asyncio.shield(self._next_poll)
            status = poll.queued.get(job) or poll.accounted.get(job)
            if status and status.ended:
                return status
            if job in poll.queued:
                last_queued = _now()
            elif has_outcome():
                return UNKNOWN
            if status:
                last_heard = _now()
                if not alerted and (doubt := _doubt_about(status, _now() - last_queued)):
                    alerts.warning("SLURM job %s %s.", job, doubt)
                    alerted = True
            elif not poll.queue_error and (
                not poll.has_accounting or _now() - last_heard > _ACCOUNTING_LAG
            ):
                return UNKNOWN
        raise DifusionError(self._abort_reason)

    async def _poll(self) -> _Poll:
        """Wait, and then ask the controller of all jobs, and accounting of those that it lacks."""
        wait = max(_SHORTEST_WAIT, _now() - self._submitted_at)
        if self._early_polls and wait < self.poll_seconds:
            self._early_polls -= 1
        else:
            wait = self.poll_seconds
        await asyncio.sleep(wait)
        poll = _Poll()
        try:
            poll.queued = slurm.squeue(self._in_flight)
        except SlurmError as error:
            poll.queue_error = str(error)
        try:
            poll.accounted = slurm.sacct(self._in_flight - poll.queued.keys())
        except SlurmError as error:
            poll.has_accounting = "disabled" not in str(error)
        if poll.accounted or not poll.queue_error:
            self._failing_since = None
        elif self._count_outage(poll.queue_error) > _SHORT_OUTAGE:
            alerts.warning(
                "SLURM's queue cannot be read (%s). It will be tried again.", poll.queue_error
            )
        return poll

    def _count_outage(self, cause: str) -> float:
        """Return the seconds for which SLURM has failed us. After too many, all jobs give up."""
        if self._failing_since is None:
            self._failing_since = _now()
        seconds = _now() - self._failing_since
        if seconds > _LONGEST_OUTAGE:
            hint = "Run the same command again once SLURM answers"
            self._abort_reason = one_line(f"SLURM has failed for two hours: {cause}. {hint}.")
        return seconds


def _doubt_about(status: Status, seconds_out_of_queue: float) -> str | None:
    """Say why a job with this `status` may never end, if there is a reason."""
    if status.state == "PENDING" and _NEVER_STARTS.search(status.reason):
        hint = "Check the [slurm] settings, or release the job if it is held"
        return f"may never start ({status.reason}). {hint}"
    if seconds_out_of_queue > _ACCOUNTING_LAG:
        hint = "The run will wait for it to end"
        return f"has left the queue, but sacct still reports it as {status.state}. {hint}"
    return None


def _now() -> float:
    return asyncio.get_running_loop().time()

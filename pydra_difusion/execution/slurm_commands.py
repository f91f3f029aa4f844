"""Calling SLURM's commands, and reading their answers."""

import os
import re
import subprocess
from collections.abc import Iterable
from typing import NamedTuple

_ENDED = (
    *("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "DEADLINE"),
    *("NODE_FAIL", "PREEMPTED", "BOOT_FAIL"),
)
_ON_A_NODE = ("RUNNING", "SUSPENDED", "STOPPED", "COMPLETING")
#: Variables that would filter an answer, or pass a driver's own allocation on to its jobs.
_WITHHELD = re.compile(
    r"(SQUEUE|SACCT|SCANCEL)_|SLURM_(MEM_PER_|RESTART_COUNT|CPUS_PER_|GPUS|JOB_GPUS|STEP_GPUS)"
)
_TIMEOUT = 300  # seconds


class SlurmError(Exception):
    """A command failed. The message is what it said."""


class JobId(NamedTuple):
    """A job's number, and its cluster if it was sent to another with ``--clusters``."""

    number: str
    cluster: str = ""

    def __str__(self) -> str:
        return self.number


class Status(NamedTuple):
    """SLURM's state of a job, the signal that killed it or 0, and why it is waiting."""

    state: str
    signal: int = 0
    reason: str = ""

    @property
    def ended(self) -> bool:
        """Whether it will not run again."""
        return self.state in _ENDED


def sbatch(arguments: list[str]) -> JobId:
    """Submit a job."""
    answer = _output("sbatch", "--parsable", *arguments)
    if not (ids := re.findall(r"^(\d+)(?:;(\S+))?\s*$", answer, re.MULTILINE)):
        raise SlurmError(f"sbatch gave no job id, but {answer.strip()!r}")
    return JobId(*ids[-1])


def squeue(jobs: Iterable[JobId]) -> dict[JobId, Status]:
    """What the controller knows of jobs. It remembers those that ended for some minutes."""
    found = {}
    for cluster, numbers in _by_cluster(jobs).items():
        fields = ("JobID", "State", "exit_code", "Reason")
        for number, state, code, reason in _queue(cluster, fields, "--jobs", ",".join(numbers)):
            found[JobId(number, cluster)] = Status(state, _signal(code), reason)
    return found


def sacct(jobs: Iterable[JobId]) -> dict[JobId, Status]:
    """What accounting knows of jobs."""
    found = {}
    for cluster, numbers in _by_cluster(jobs).items():
        query = ["-nXP", "-o", "JobIDRaw,State,ExitCode", "-j", ",".join(numbers)]
        for number, state, code in _rows(_output("sacct", *_on(cluster), *query), 3):
            found[JobId(number, cluster)] = Status(state.partition(" ")[0], _signal(code))
    return found


def scancel(jobs: Iterable[JobId]) -> None:
    """Cancel those of the jobs that have not ended."""
    for cluster, numbers in _by_cluster(jobs).items():
        _output("scancel", "--quiet", *_on(cluster), *numbers)


def find_queued(arguments: list[str]) -> JobId | None:
    """The unfinished job that `sbatch` made of these arguments, if it made one."""
    named = re.findall(r"(?:^| )(?:--clusters?[= ]|-M ?)(\S+)", " ".join(arguments[:-1]))
    for cluster in named[-1].split(",") if named else [""]:
        mine = _queue(cluster, ("JobID", "State", "Command"), "--user", str(os.getuid()))
        for number, state, script in mine:
            if script == arguments[-1] and not Status(state).ended:
                return JobId(number, cluster)
    return None


def is_on_a_node(number: str, restarts: int) -> bool | None:
    """Whether that start of a job is running or suspended; ``None`` if SLURM does not say."""
    try:
        rows = _queue("", ("State", "RestartCnt"), "--jobs", number)
    except SlurmError:
        return None
    return any(state in _ON_A_NODE and count == str(restarts) for state, count in rows)


def _queue(cluster: str, fields: tuple[str, ...], *selection: str) -> list[list[str]]:
    form = ":|,".join(fields) + ":"  # no widths, so that nothing is cut short
    query = ["--noheader", "--all", "--states=all", "--Format", form, *selection]
    try:
        return _rows(_output("squeue", *_on(cluster), *query), len(fields))
    except SlurmError as error:
        if "Invalid job id" in str(error):
            return []
        raise


def _rows(answer: str, columns: int) -> list[list[str]]:
    """The lines of an answer that are rows; others, such as ``CLUSTER: name``, are left out."""
    rows = ([cell.strip() for cell in line.split("|", columns - 1)] for line in answer.splitlines())
    return [row for row in rows if len(row) == columns]


def _signal(code: str) -> int:
    """From ``status:signal``, or the raw wait status that an older ``squeue`` prints."""
    match [int(number) for number in re.findall(r"\d+", code)]:
        case [status, number]:
            pass
        case [raw]:
            status = raw >> 8 & 0xFF
            number = raw & 0x7F
        case _:
            return 0
    return number or max(status - 128, 0)


def _by_cluster(jobs: Iterable[JobId]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for job in jobs:
        groups.setdefault(job.cluster, []).append(job.number)
    return groups


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _output(*command: str) -> str:
    environment = {name: value for name, value in os.environ.items() if not _WITHHELD.match(name)}
    try:
        answer = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            env=environment,
            timeout=_TIMEOUT,
            process_group=0,
        )
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{command[0]} timed out") from None
    except OSError as error:
        raise SlurmError(f"{command[0]}: {error.strerror}") from None
    if answer.returncode:
        raise SlurmError(" ".join(answer.stderr.split()).rstrip(".") or f"{command[0]} failed")
    return answer.stdout

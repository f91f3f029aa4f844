"""A stand-in for SLURM's commands, on a clock that skips every wait."""

import asyncio
import itertools
import selectors
import subprocess
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import cloudpickle

from pydra_difusion.execution import slurm_commands
from pydra_difusion.execution.cache import run_job


class StandIn:
    """Each job runs for `seconds`, and then ends in the next of `endings`, or else completes."""

    def __init__(self, monkeypatch, seconds=100, work=run_job):
        self.now, self.seconds, self.work = 0.0, seconds, work
        self.endings = []
        self.memory = 300  # seconds for which the controller knows a job that has ended
        self.result_lag = 0
        self.cluster = None
        self.hidden = False  # from squeue
        #: For each command, a function that gives an error message with which it fails, or None.
        self.failing = {}
        self.calls, self.jobs, self.last_options = Counter(), {}, []
        self._numbers, self._unsettled = itertools.count(1), []
        self._install(monkeypatch)

    def _install(self, monkeypatch):
        standin = self

        class Selector(selectors.DefaultSelector):
            def select(self, timeout=None):
                assert timeout is not None, "the driver would wait for ever"
                standin.advance(timeout)
                return super().select(0)

        class Loop(asyncio.SelectorEventLoop):
            def time(self):
                return standin.now

        async def at_once(function, *arguments):
            return function(*arguments)

        monkeypatch.setattr(asyncio, "new_event_loop", lambda: Loop(Selector()))
        monkeypatch.setattr(asyncio, "to_thread", at_once)
        commands = SimpleNamespace(**vars(subprocess) | {"run": self._run})
        monkeypatch.setattr(slurm_commands, "subprocess", commands)

    def advance(self, seconds):
        self.now += seconds
        for job in [job for job in self._unsettled if job.end + self.result_lag <= self.now]:
            self._unsettled.remove(job)
            if job.ending == "COMPLETED":
                self.work(cloudpickle.loads(Path(job.script).with_name("job.pkl").read_bytes()))

    def states(self):
        return [self._state(job) for job in self.jobs.values()]

    def sbatch(self, words, _=None):
        number, self.last_options = str(next(self._numbers)), words
        ending = self.endings.pop(0) if self.endings else "COMPLETED"
        job = SimpleNamespace(script=words[-1], end=self.now + self.seconds, ending=ending)
        self.jobs[number] = job
        self._unsettled.append(job)
        return f"{number};{self.cluster}\n" if self.cluster else f"{number}\n"

    def squeue(self, words, environment):
        if self.hidden or any(name.startswith("SQUEUE_") for name in environment):
            return ""
        by_user = "--user" in words
        return f"CLUSTER: {self.cluster}\n" * bool(self.cluster) + "".join(
            f"{number}|{self._state(job)}|{job.script if by_user else '0|None'}\n"
            for number, job in self._asked(words, self.jobs if by_user else words[-1].split(","))
            if self.now < job.end + self.memory
        )

    def sacct(self, words, _):
        asked = self._asked(words, words[-1].split(","))
        return "".join(f"{number}|{self._state(job)}|0:0\n" for number, job in asked)

    def scancel(self, words, _):
        for _, job in self._asked(words, [word for word in words if word.isdigit()]):
            if self.now < job.end:
                job.end, job.ending = self.now, "CANCELLED"
        return ""

    def _asked(self, words, numbers):
        if self.cluster and f"--clusters={self.cluster}" not in words:
            return []
        return [(number, self.jobs[number]) for number in numbers]

    def _state(self, job):
        return "RUNNING" if self.now < job.end else job.ending

    def _run(self, command, env, **_):
        name, *words = command
        self.calls[name] += 1
        if name in self.failing and (message := self.failing[name](words)):
            return subprocess.CompletedProcess(command, 1, "", message)
        return subprocess.CompletedProcess(command, 0, getattr(self, name)(words, env), "")

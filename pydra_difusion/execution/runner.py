"""Running one pickled job in a process of its own: ``python -c "...main()" FOLDER``."""

import logging
import os
import signal
import sys
import traceback
from contextlib import suppress
from pathlib import Path

import cloudpickle
from pydra.engine.job import Job

from pydra_difusion.execution.cache import run_job
from pydra_difusion.execution.containers import Container
from pydra_difusion.support.alerts import alerts
from pydra_difusion.support.errors import DifusionError, InputError, one_line
from pydra_difusion.support.files import load_json, make_folder, write_json
from pydra_difusion.support.locks import release_all
from pydra_difusion.support.version import CODE_VERSION

_START = (
    "import sys; from pydra_difusion.support.process import tune_own_process; tune_own_process(); "
    "from pydra_difusion.execution.runner import main; sys.exit(main(sys.argv[1]))"
)


class JobFolder:
    """A folder with a job in it, and later its log and its error."""

    def __init__(self, job: Job, max_requeues: int = 0) -> None:
        self.job = job
        self.task = type(job.task).__name__
        self.path = make_folder(self.path_for(job))
        self.log = self.path / "job.log"
        manifest = {
            "code_version": CODE_VERSION,
            "max_requeues": max_requeues,
            "path": sys.path,
            "prefix": sys.prefix,
        }
        write_json(self.path / "manifest.json", manifest)
        (self.path / "job.pkl").write_bytes(cloudpickle.dumps(job))

    @staticmethod
    def path_for(job: Job) -> Path:
        """Where the folder of `job` is, or would be."""
        return job.cache_root / "jobs" / f"{type(job.task).__name__}-{job.uid[:12]}"

    def command(self, container: Container | None, gpu: bool) -> list[str]:
        """The command that runs the job. In a `container`, it gets a GPU only if `gpu`."""
        arguments = ["-c", _START, str(self.path)]
        if container:
            return container.wrap(["python", *arguments], self.job, gpu)
        return [sys.executable, *arguments]

    def error(self) -> DifusionError | None:
        """The error that the job recorded, if any."""
        if not (record := self.path / "error.json").exists():
            return None
        error = load_json(record)
        if error["bad_input"]:
            return InputError(error["message"])
        return self.failure(f"failed: {error['message'].rstrip('.')}")

    def failure(self, what: str) -> DifusionError:
        """An error that says `what` became of the job, and where its log is."""
        return DifusionError(one_line(f"{self.task} {what}. Log: {self.log}"))

    def forward_alerts(self) -> None:
        """Show the job's warnings in the driver, where the user is."""
        with suppress(FileNotFoundError):
            for message in (self.path / "alerts.txt").read_text("utf-8").splitlines():
                alerts.warning("%s", message)

    def log_text(self) -> str:
        """What the job has printed."""
        return self.log.read_text(errors="replace") if self.log.exists() else ""

    def last_line(self) -> str:
        """The last line of the log, which usually names the cause of a failure."""
        return self.log_text().strip().rpartition("\n")[2]


def _exit_at_once(number: int, _: object) -> None:
    """Keep Pydra from recording a result. Training has saved its checkpoint by now."""
    try:
        release_all()
    finally:
        os._exit(128 + number)


def main(path: str) -> int:
    """Run the job in a `JobFolder`'s folder."""
    folder = Path(path)
    signal.signal(signal.SIGTERM, _exit_at_once)
    try:
        manifest = load_json(folder / "manifest.json")
        if manifest["code_version"] != CODE_VERSION:
            raise DifusionError(
                f"the job has pydra-difusion {CODE_VERSION} and its driver has "
                f"{manifest['code_version']}; install the same on both sides, or rebuild the image"
            )
        if int(os.environ.get("SLURM_RESTART_COUNT", 0)) > manifest["max_requeues"]:
            raise DifusionError("it was requeued more often than max_requeues allows")
        if manifest["prefix"] == sys.prefix:  # users' own tasks may live beside their script
            sys.path += [entry for entry in manifest["path"] if entry not in sys.path]
        job = cloudpickle.loads((folder / "job.pkl").read_bytes())
        # Pydra compares input hashes after the run, and another Python hashes code otherwise.
        # A new job's checksum makes it hash the task here, while ours keeps the driver's key.
        _ = Job(job.task, job.submitter, job.name).checksum
        alerts.addHandler(logging.FileHandler(folder / "alerts.txt", encoding="utf-8", delay=True))
        run_job(job)
    except Exception as error:
        traceback.print_exc()
        message = (
            str(error) if isinstance(error, DifusionError) else f"{type(error).__name__}: {error}"
        )
        write_json(
            folder / "error.json", {"message": message, "bad_input": isinstance(error, InputError)}
        )
        return 1
    return 0

"""What the commands that run workflows have in common: settings, the worker and the work folder."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import attrs
from pydra.compose.base import Outputs, Task

from pydra_difusion.cli.options import (
    ExecutionOptions,
    GeneralOptions,
    MethodOptions,
    SamplingOptions,
    ScanOptions,
)
from pydra_difusion.cli.outputs import require_folder
from pydra_difusion.cli.telling import say
from pydra_difusion.config import load_config
from pydra_difusion.execution import Container, make_worker, submit
from pydra_difusion.execution.eviction import remove_if_idle
from pydra_difusion.execution.submitting import submit_each
from pydra_difusion.method.model import Protocol, load_model
from pydra_difusion.method.registry import require_denoiser
from pydra_difusion.scan.source import ScanFiles, Source, open_noise, open_scan
from pydra_difusion.scan.tables import beside, find_tables
from pydra_difusion.support.alerts import alerts_to
from pydra_difusion.support.errors import InputError, one_line, refusal
from pydra_difusion.support.files import fingerprint
from pydra_difusion.support.messages import shown


class Context:
    """One call of a command. Making it checks the settings, model, device and worker."""

    def __init__(
        self,
        method: MethodOptions,
        sampling: SamplingOptions,
        execution: ExecutionOptions,
        general: GeneralOptions,
    ) -> None:
        self.execution, self.general, self.keep_work = execution, general, False
        self.config_file, self.model_file = method.config, sampling.model
        options = attrs.asdict(method) | attrs.asdict(sampling)
        options |= {"device": execution.device, "threads": execution.threads}
        given = {k: v for k, v in options.items() if v is not None and k not in ("config", "model")}
        self.config = load_config(method.config, **given)
        self.settings = self.config.settings
        worker, threads = _worker_and_threads(execution, self.config.runtime.threads)
        self.runtime = attrs.evolve(
            self.config.runtime, threads=threads, quiet=general.quiet, verbose=general.verbose
        )

        self.model = load_model(sampling.model) if sampling.model else None
        if self.model and method.method not in (None, self.model.settings.method):
            cause = f"is a {self.model.settings.method} model"
            raise refusal(sampling.model, cause, "Leave --method out")
        image = execution.container
        container = Container.find(image, execution.container_engine) if image else None
        self.worker = make_worker(
            worker,
            cluster=self.config.slurm,
            container=container,
            processors=execution.nprocs,
            threads=threads,
        )
        #: Whether jobs run with this machine's programs and devices.
        self.runs_here = worker != "slurm" and not container
        require_denoiser("method", self.settings.method, self.runs_here)
        if self.runtime.device in ("cuda", "mps") and self.runs_here:
            from pydra_difusion.method.training.device import choose_compute

            choose_compute(self.runtime)
        if execution.work_dir:
            require_folder(execution.work_dir)

    def open(self, files: ScanFiles, noise_in: Path | None) -> Source:
        """Check a scan, and that the model and the user's noise fit it."""
        source = open_scan(*files, b0_threshold=self.settings.b0_threshold)
        if noise_in:
            open_noise(noise_in, source.image)
        if self.model:
            self.model.require_fit(files.dwi, Protocol.of(source.image.shape[3], source.gradients))
        return source

    def inputs(self, noise_in: Path | None, *scans: ScanFiles) -> list[Path | None]:
        """Every file that is read for these scans, and their own sidecars."""
        found = [self.config_file, self.model_file, self.settings.init_file, noise_in]
        for files in scans:
            found += [Path(file) for file in files if file]
            found += [beside(image, ".json") for image in (files.dwi, files.phase) if image]
            found += [*find_tables(files.dwi, files.bval, files.bvec)]
        return found

    def workflow_inputs(self, files: ScanFiles, noise_in: Path | None) -> dict[str, object]:
        """What the options give a workflow of one scan."""
        chosen = {"model": self.model_file, "settings": self.settings, "runtime": self.runtime}
        return files._asdict() | chosen | {"noise_in": noise_in}

    @contextmanager
    def work_dir(self, near: Path, *identity: object) -> Iterator[Path]:
        """The user's cache, or a hidden one in `near` that is kept only if the run can go on."""
        if self.execution.work_dir:
            yield self.execution.work_dir
            return
        folder = near / f".difusion-work-{fingerprint(*identity)[:12]}"
        try:
            yield folder
        except InputError:
            remove_if_idle(folder)
            raise
        if not self.keep_work:
            remove_if_idle(folder)

    def submit(self, task: Task, work_dir: Path) -> Outputs:
        """Run a workflow on the chosen worker."""
        with self._running_in(work_dir):
            return submit(task, work_dir, self.worker)

    def submit_each(
        self,
        count: int,
        make: Callable[[int], Task],
        deliver: Callable[[int, Outputs], None],
        work_dir: Path,
    ) -> dict[int, Exception]:
        """Run many workflows, and return their errors. Only the user's own cache keeps them."""
        with self._running_in(work_dir):
            keep = bool(self.execution.work_dir)
            return submit_each(count, make, deliver, work_dir, self.worker, keep)

    @contextmanager
    def _running_in(self, work_dir: Path) -> Iterator[None]:
        if not os.access(os.path.expanduser("~"), os.W_OK):  # as in a container
            os.environ.setdefault("MPLCONFIGDIR", str(work_dir.absolute() / "matplotlib"))
        with shown(self.runtime), alerts_to(_alert):
            yield

    def say(self, text: object) -> None:
        """Tell the user, unless they asked for quiet."""
        say(text, self.general)


def scan_files(dwi: Path, options: ScanOptions) -> ScanFiles:
    """A series, with the files that the options give it."""
    return ScanFiles(
        dwi, options.bval, options.bvec, options.mask, options.phase, options.imaginary
    )


def _alert(message: str) -> None:
    print(one_line(f"difusion: warning: {message}"), file=sys.stderr, flush=True)


def _worker_and_threads(execution: ExecutionOptions, threads: int | None) -> tuple[str, int | None]:
    processors = execution.nprocs
    if processors is not None and processors < 1:
        raise refusal("--nprocs", f"{processors} is out of range", "Give 1 or more")
    # With both numbers given, a BIDS app is expected to run several jobs at once.
    several_jobs = threads and processors and processors >= 2 * threads
    worker = execution.worker or ("cf" if several_jobs else "debug")
    if processors and (threads or worker == "debug"):
        threads = min(threads or processors, processors)
    return worker, threads

"""What the commands that denoise have in common: settings, outputs and the worker."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import attrs

from pydra_difusion.cli.options import ExecutionOptions, RunOptions, ScanOptions
from pydra_difusion.method.config import load_config
from pydra_difusion.method.model import Protocol, load_model
from pydra_difusion.method.registry import require_denoiser, require_error_bars
from pydra_difusion.scan.formats import files_read
from pydra_difusion.scan.outputs import Outputs, claim_outputs, require_folder
from pydra_difusion.scan.source import ScanFiles, Source, open_noise, open_scan
from pydra_difusion.settings import OWNERS, Runtime, Settings
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import PathLike
from pydra_difusion.support.messages import shown

if TYPE_CHECKING:
    from pydra.compose import base

    from pydra_difusion.execution.workers import CachingWorker


class Context:
    """One call of a command. Making it checks the settings, model and device."""

    def __init__(self, options: RunOptions) -> None:
        method = options.method
        self.execution = execution = options.execution
        self.general = general = options.general
        self.say = general.say
        self.model_file = options.sampling.model
        self.config = load_config(method.config, **_settings_given(options))
        self.settings = self.config.settings
        self._files = method.config, self.model_file, self.settings.init_file, execution.container
        self._worker_name, threads = _worker_and_threads(execution, self.config.runtime.threads)
        self.runtime = attrs.evolve(
            self.config.runtime, threads=threads, quiet=general.quiet, verbose=general.verbose
        )

        self.model = load_model(self.model_file) if self.model_file else None
        if self.model and method.method not in (None, self.model.settings.method):
            cause = f"is a {self.model.settings.method} model"
            raise InputError(self.model_file, cause, "Leave --method out")
        #: Whether jobs run with this machine's programs and devices.
        self.runs_here = self._worker_name != "slurm" and not execution.container
        #: Whether there is a cache to keep, or a job to send elsewhere.
        self.needs_pydra = any(
            (self._worker_name != "debug", execution.container, execution.work_dir)
        )
        require_denoiser("method", self.settings.method, self.runs_here)
        if self.runtime.device in ("cuda", "mps") and self.runs_here:
            from pydra_difusion.method.training.device import choose_compute

            choose_compute(self.runtime)
        if execution.work_dir:
            require_folder(execution.work_dir)

    @cached_property
    def worker(self) -> CachingWorker:
        """The worker for Pydra's jobs."""
        from pydra_difusion.execution import Container, make_worker

        image = self.execution.container
        return make_worker(
            self._worker_name,
            cluster=self.config.slurm,
            container=Container.find(image, self.execution.container_engine) if image else None,
            processors=self.execution.nprocs,
            threads=self.runtime.threads,
        )

    def open(self, files: ScanFiles, noise_in: Path | None, lone_volume: bool = False) -> Source:
        """Check a scan, and that the model and the user's noise fit it."""
        threshold = self.settings.b0_threshold
        source = open_scan(*files, b0_threshold=threshold, lone_volume=lone_volume)
        if noise_in:
            open_noise(noise_in, source.image)
        if self.model:
            self.model.require_fit(files.dwi, Protocol.of(source.image.shape[3], source.gradients))
        return source

    def denoisers(self, words: list[str] | None) -> list[str]:
        """Check and list the denoisers of ``--compare a,b --compare c``."""
        names = " ".join(words or ()).replace(",", " ").split()
        return [require_denoiser("compare", name, self.runs_here).name for name in names]

    def require_error_bars(self, with_error: bool, draws: int) -> None:
        """Refuse at once an error or draws that the method cannot give."""
        if with_error or draws:
            require_error_bars((self.model or self).settings.method, draws)

    @contextmanager
    def claim(
        self,
        paths: Sequence[Path | None],
        inputs: Sequence[PathLike | None],
        stale: Sequence[Path] = (),
        size: float = 0,
    ) -> Iterator[Outputs]:
        """Call `claim_outputs`, with the files that the options name among the `inputs`."""
        protected = [*inputs, *self._files]
        claimed = claim_outputs(paths, protected, self.general.force, stale=stale, size=size)
        with shown(self.runtime), claimed as outputs:
            for image in filter(None, inputs):
                for file in files_read(image)[1:]:
                    self.say(f"Reading {image} together with {file}")
            yield outputs
        for path in stale:
            if not path.exists():
                self.say(f"Removed {path}, which belonged to another image")

    def workflow_inputs(self, files: ScanFiles, noise_in: Path | None) -> dict[str, object]:
        """Return the inputs that every workflow of one scan takes."""
        chosen = {"model": self.model_file, "settings": self.settings, "runtime": self.runtime}
        return files._asdict() | chosen | {"noise_in": noise_in}

    def submit(self, task: base.Task, hidden: Path) -> base.Outputs:
        """Run a workflow on the chosen worker."""
        from pydra_difusion.execution import submit

        return submit(task, self.work_dir(hidden), self.worker)

    def work_dir(self, hidden: Path) -> Path:
        """Return the user's cache or the `hidden` one. With no home, matplotlib uses it too."""
        folder = self.execution.work_dir or hidden
        if not os.access(os.path.expanduser("~"), os.W_OK):
            os.environ.setdefault("MPLCONFIGDIR", str(folder.absolute() / "matplotlib"))
        return folder


def scan_files(dwi: Path, options: ScanOptions) -> ScanFiles:
    """Gather the files of one series."""
    return ScanFiles(
        dwi, options.bval, options.bvec, options.mask, options.phase, options.imaginary
    )


def _settings_given(options: RunOptions) -> dict[str, object]:
    """Return the options that override the settings file.

    Those of another method are dropped, so that a line that was written for dwidenoise still runs.
    """
    known = attrs.fields_dict(Settings) | attrs.fields_dict(Runtime)
    given = {
        name: value
        for group in (options.method, options.sampling, options.execution)
        for name, value in attrs.asdict(group).items()
        if name in known and value is not None
    }
    own = {name: given.pop(name) for name in sorted(OWNERS) if name in given}
    method = load_config(options.method.config, **given).settings.method
    for name, value in own.items():
        if OWNERS[name] == method:
            given[name] = value
        else:
            hint = f"It applies only to --method {OWNERS[name]}."
            warn(f"--{name}", [f"is ignored, since {method} has no such setting. {hint}"])
    return given


def _worker_and_threads(execution: ExecutionOptions, threads: int | None) -> tuple[str, int | None]:
    processors = execution.nprocs
    # With both numbers given, a BIDS app is expected to run several jobs at once.
    several_jobs = threads and processors and processors >= 2 * threads
    worker = execution.worker or ("cf" if several_jobs else "debug")
    if processors and (threads or worker == "debug"):
        threads = min(threads or processors, processors)
    return worker, threads

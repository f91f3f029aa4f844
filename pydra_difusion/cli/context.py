"""What the commands that run workflows share: settings, checks, the worker and the work folder."""

import argparse
import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import attrs

from pydra_difusion.cli.outputs import require_folder
from pydra_difusion.config import load_config
from pydra_difusion.errors import InputError, one_line, refusal
from pydra_difusion.execution import Container, make_worker, submit
from pydra_difusion.files import fingerprint
from pydra_difusion.method.model import Model, Protocol, load_model
from pydra_difusion.scan.source import Source, open_scan
from pydra_difusion.scan.tables import beside, find_tables

_OPTIONS = ("method", "preset", "seed", "b0_threshold", "csnr", "rician", "device", "threads")


class Context:
    """One call of a command. Making it checks the settings, model, device and worker."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.keep_work = args, False
        given = {
            name: value for name in _OPTIONS if (value := getattr(args, name, None)) is not None
        }
        self.config = load_config(args.config, **given)
        self.settings = self.config.settings
        if args.nprocs is not None and args.nprocs < 1:
            raise refusal("--nprocs", f"{args.nprocs} is out of range", "Give 1 or more")
        threads = self.config.runtime.threads
        # With both numbers given, a BIDS app is expected to run several jobs at once.
        name = args.worker or (
            "cf" if threads and args.nprocs and args.nprocs >= 2 * threads else "debug"
        )
        if args.nprocs and (threads or name == "debug"):
            threads = min(threads or args.nprocs, args.nprocs)
        self.runtime = attrs.evolve(self.config.runtime, threads=threads, quiet=args.quiet)

        self.model: Model | None = load_model(args.model) if getattr(args, "model", None) else None
        if self.model and args.method not in (None, self.model.settings.method):
            raise refusal(
                args.model, f"is a {self.model.settings.method} model", "Leave --method out"
            )
        container = (
            Container.find(args.container, args.container_engine) if args.container else None
        )
        self.worker = make_worker(
            name,
            cluster=self.config.slurm,
            container=container,
            processors=args.nprocs,
            threads=threads,
        )
        if self.runtime.device in ("cuda", "mps") and name != "slurm" and not container:
            from pydra_difusion.method.device import choose_compute

            choose_compute(self.runtime)
        if args.work_dir:
            require_folder(args.work_dir)

    def open(self, dwi: Path) -> Source:
        """Check a scan, with the gradients, mask and model that the options give it."""
        source = open_scan(
            dwi, self.args.bval, self.args.bvec, self.args.mask, self.settings.b0_threshold
        )
        if self.model:
            self.model.require_fit(dwi, Protocol.of(source.image.shape[3], source.gradients))
        return source

    def inputs(self, *images: Path) -> list[Path | None]:
        """Every file that is read for these scans, and their own sidecars."""
        args = self.args
        found = [args.mask, args.config, getattr(args, "model", None)]
        for image in images:
            found += [image, beside(image, ".json"), *find_tables(image, args.bval, args.bvec)]
        return found

    def workflow_inputs(self) -> dict[str, Any]:
        """What the options give a workflow of one scan."""
        files = {
            name: getattr(self.args, name) for name in ("dwi", "bval", "bvec", "mask", "model")
        }
        return files | {"settings": self.settings, "runtime": self.runtime}

    @contextmanager
    def work_dir(self, near: Path, *identity: object) -> Iterator[Path]:
        """The user's cache, or a hidden one in `near` that is kept only if the run can go on."""
        if self.args.work_dir:
            yield self.args.work_dir
            return
        folder = near / f".difusion-work-{fingerprint(*identity)[:12]}"
        try:
            yield folder
        except InputError:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        if not self.keep_work:
            shutil.rmtree(folder, ignore_errors=True)

    def submit(self, task: Any, work_dir: Path, **options: Any) -> Any:
        """Run a workflow on the chosen worker."""
        if not os.access(os.path.expanduser("~"), os.W_OK):  # as in a container
            os.environ.setdefault("MPLCONFIGDIR", str(work_dir.absolute() / "matplotlib"))
        return submit(task, work_dir, self.worker, **options)

    def say(self, text: object) -> None:
        """Tell the user, unless they asked for quiet."""
        if not self.args.quiet:
            print(one_line(text), flush=True)


def warn(source: object, messages: Iterable[str]) -> None:
    """Tell the user, quiet or not."""
    for message in messages:
        print(one_line(f"difusion: warning: {source}: {message}"), file=sys.stderr)

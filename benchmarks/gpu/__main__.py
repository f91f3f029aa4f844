"""Checks this machine's NVIDIA GPU against its CPU, and times it. It needs no network."""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from functools import partial
from pathlib import Path

import torch

from benchmarks.gpu import agreement, timing
from benchmarks.gpu.checks import Check, Finding
from benchmarks.running import DIFUSION
from pydra_difusion import DifusionError, DifusionWarning, Runtime, Settings
from pydra_difusion.method.training.device import choose_compute
from pydra_difusion.support.errors import one_line
from pydra_difusion.support.files import Json, make_folder, write_json
from pydra_difusion.support.machine import thread_budget
from pydra_difusion.support.process import tune_own_process
from pydra_difusion.support.version import versions


def checks_of_a_card(folder: Path) -> dict[str, Check]:
    """Those for a real GPU, by name."""
    published = Settings(preset="published", steps=100)
    return {
        **agreement.checks(folder, steps=60, side=128),
        "time, published": partial(timing.time_published_step, timing.SIZES["HARDI"], published),
        **{
            f"time, {name}": partial(timing.time_default, size, DIFUSION, folder)
            for name, size in timing.SIZES.items()
        },
    }


def checks_of_a_dry_run(folder: Path) -> dict[str, Check]:
    """The same, with less work, for the pretend GPU."""
    published = Settings(preset="published", steps=2, batch=1, depth=1)
    size = timing.Size((16, 18, 8), {1000: 6}, 1, zoom=2)
    difusion = [sys.executable, "-m", "benchmarks.gpu.pretend"]
    return {
        **agreement.checks(folder, steps=6, side=24),
        "time, published": partial(timing.time_published_step, size, published),
        "time, a tiny scan": partial(timing.time_default, size, difusion, folder),
    }


def describe_machine() -> Json:
    """The card, its driver and the versions. Raises `DifusionError` if it cannot be used."""
    compute, driver = choose_compute(Runtime(device="cuda")), None
    if shutil.which("nvidia-smi"):
        query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
        driver = subprocess.run(query, capture_output=True, text=True).stdout.partition("\n")[0]
    libraries = {"cuda": torch.version.cuda, "cudnn": torch.backends.cudnn.version()}
    return {
        "card": torch.cuda.get_device_name(),
        "gigabytes": round(torch.cuda.mem_get_info()[1] / 1e9, 1),
        "bfloat16": compute.mixed,
        "driver": driver,
        "threads": thread_budget(),
        "versions": versions() | libraries,
    }


def run(check: Check) -> tuple[Json, str]:
    """The record of a check, and its line of the table. An error ends only that check."""
    findings: list[Finding] = []
    start, error, said = time.perf_counter(), None, []
    try:
        for finding in check():
            findings.append(finding)
    except Exception as failure:
        error, said = traceback.format_exc(), [one_line(f"{type(failure).__name__}: {failure}")]
        print(error, file=sys.stderr)
    record = {
        "passed": not error and all(finding.passed for finding in findings),
        "seconds": round(time.perf_counter() - start, 1),
        "findings": [finding._asdict() for finding in findings],
        "error": error,
    }
    return record, ", ".join([*map(str, findings), *said])


def main(out: Path, dry_run: bool) -> int:
    """Run every check. The record is written after each, so a run that is cut short leaves one."""
    if dry_run:
        from benchmarks.gpu import pretend

        pretend.install()
    machine, records, table = describe_machine(), {}, []
    path = make_folder(out) / "gpu-check.json"
    with tempfile.TemporaryDirectory() as folder:
        checks = (checks_of_a_dry_run if dry_run else checks_of_a_card)(Path(folder))
        for name, check in checks.items():
            print(f"Checking {name}", file=sys.stderr, flush=True)
            records[name], line = run(check)
            table.append(f"{name:18} {'ok' if records[name]['passed'] else 'FAILED':6} {line}")
            write_json(path, machine | {"checks": records})
    failed = sum(not record["passed"] for record in records.values())
    print(f"\n{machine['card']}, driver {machine['driver']}, torch {torch.__version__}")
    print(*table, f"{failed} of {len(records)} checks failed. The record is {path}.", sep="\n")
    return int(failed > 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build"), help="the record's folder")
    parser.add_argument("--dry-run", action="store_true", help="on a pretend GPU, with less work")
    tune_own_process()
    warnings.simplefilter("ignore", DifusionWarning)
    try:
        sys.exit(main(**vars(parser.parse_args())))
    except DifusionError as error:
        sys.exit(f"error: {error}")

"""What a large study costs its driver, against a stand-in for SLURM that computes nothing.

``python -m benchmarks.scale SCANS [JOBS]`` runs one size. With 1 for JOBS, a single task takes the
place of each scan's workflow of four, which leaves out most of Pydra's work.
"""

import json
import multiprocessing
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path

import attrs
import pytest
from fileformats.generic import File
from pydra.engine.job import Job
from pydra.engine.result import Result, save

from pydra_difusion.bids.output import Output
from pydra_difusion.cli import main
from pydra_difusion.execution.cache import mark_finished, run_job
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.ports import DENOISED, SIGMA, task
from tests.execution.standin import StandIn
from tests.helpers import COMMAND, TINY, make_bids, phantom, save_scan, toml

_SIZES = ((100, 4), (1000, 4), (100, 1), (10_000, 1))
_JOB_SECONDS = 300
_HEADING = ["Scans", "Jobs a scan", "Driver's memory, MB", "Queries a minute"]
_HEADING += ["Scratch, MB", "Scratch files"]


def large_studies(_: Path) -> Iterator[list[str]]:
    """The peaks of each size, measured in a process of its own."""
    yield _HEADING
    for size in _SIZES:
        yield json.loads(subprocess.check_output([sys.executable, "-m", __name__, *map(str, size)]))


def _whole_run(
    dwi: Series, bval: Content, bvec: Content, metadata: Content
) -> tuple[File, File, File, File]:
    raise AssertionError("the stand-in ends this job with copies")


WholeRun = task(_whole_run, "WholeRun", **DENOISED, **SIGMA, report="The HTML report.")


class _Replay:
    """Ends each job with a copy of what the first job of its kind computed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.first: dict[str, dict[str, Path]] = {}

    def __call__(self, job: Job) -> None:
        if (kind := type(job.task).__name__) not in self.first:
            # In another process, so that torch does not count towards the driver's memory.
            process = multiprocessing.get_context("fork").Process(target=run_job, args=[job])
            process.start()
            process.join()
            outputs = attrs.asdict(job.result().outputs, recurse=False)
            kept = shutil.copytree(job.cache_dir, self.folder / kind)
            files = {port: file for port, file in outputs.items() if not port.startswith("_")}
            self.first[kind] = {
                port: file and kept / file.fspath.name for port, file in files.items()
            }
            return
        job.cache_dir.mkdir()
        copies = {
            port: file and shutil.copy(file, job.cache_dir)
            for port, file in self.first[kind].items()
        }
        result = Result(cache_dir=job.cache_dir, outputs=job.task.Outputs(**copies), task=job.task)
        save(job.cache_dir, result=result, job=job)
        mark_finished(job)


def _make_study(folder: Path, scans: int) -> Path:
    """Scans that differ in their last voxel, so that none is found in the cache."""
    root = make_bids(folder / "bids", 0, directions=6)
    content = save_scan(folder / "dwi.nii", phantom(6)).read_bytes()
    for number in range(scans):
        (place := root / f"sub-{number:05d}" / "dwi").mkdir(parents=True)
        last = (0x3F800000 + number).to_bytes(4, "little")
        (place / f"sub-{number:05d}_dwi.nii").write_bytes(content[:-4] + last)
    return root


def _denoise_one(folder: Path, config: Path) -> dict[str, Path]:
    """A real result for the scan that the study is made of, by the ports of `WholeRun`."""
    names = {"denoised": "out.nii", "sidecar": "out.json", "sigma": "s.nii", "report": "out.html"}
    words = ["denoise", "dwi.nii", "out.nii", "--noise", "s.nii", "--report", "out.html", "-q"]
    subprocess.run([*COMMAND, *words, "--config", config], cwd=folder, check=True)
    return {port: folder / name for port, name in names.items()}


def measure(folder: Path, scans: int, jobs: int = 4) -> list[str]:
    """One row of the table."""
    patch, out, replay = pytest.MonkeyPatch(), folder / "out", _Replay(folder / "first")
    study, config = _make_study(folder, scans), toml(folder / "a.toml", **TINY)
    if jobs == 1:
        replay.first["WholeRun"], ports = _denoise_one(folder, config), ("dwi", "bval", "bvec")
        patch.setattr(
            "pydra_difusion.bids.study.DenoiseAndReport",
            lambda metadata, **given: WholeRun(**{p: given[p] for p in ports}, metadata=metadata),
        )
    slurm = StandIn(patch, _JOB_SECONDS, replay)
    patch.setattr(shutil, "which", lambda name: name)
    write_run, delivered, peaks = Output.write_run, [], [(0, 0)]

    def weigh_and_write(*arguments: object) -> list[Path]:
        if len(delivered) % 20 == 0:
            stats = [path.stat() for path in out.glob(".difusion/.difusion-work-*/**/*")]
            sizes = {stat.st_ino: stat.st_size for stat in stats}
            peaks.append((sum(sizes.values()), len(sizes)))
        delivered.append(None)
        return write_run(*arguments)

    patch.setattr(Output, "write_run", weigh_and_write)
    words = ["bids", study, out, "participant", "--worker", "slurm", "--config", config, "-q"]
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
        status = main(list(map(str, words)))
    assert (status, len(delivered), slurm.calls["sbatch"]) == (0, scans, jobs * scans), slurm.calls
    size, files = map(max, zip(*peaks, strict=True))
    return [
        f"{scans:,}",
        str(jobs),
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6:.0f}",
        f"{(slurm.calls['squeue'] + slurm.calls['sacct']) / (slurm.now / 60):.2f}",
        f"{size / 1e6:.1f}",
        str(files),
    ]


if __name__ == "__main__":
    from benchmarks import scale  # so that its task is pickled by name, like the real ones

    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(scale.measure(Path(scratch), *map(int, sys.argv[1:]))))

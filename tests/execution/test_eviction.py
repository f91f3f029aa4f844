"""Freeing space: `difusion cache`, and a study's scratch files."""

import os
import shutil
import time
from pathlib import Path

import pytest
from fileformats.generic import File
from pydra.compose import python, workflow

from pydra_difusion.bids.output import Output
from pydra_difusion.cli import main
from pydra_difusion.execution import Cluster, SlurmWorker, submit
from pydra_difusion.execution.cache import cache_lease
from pydra_difusion.execution.eviction import in_use, remove_if_idle
from pydra_difusion.execution.submitting import submit_each
from tests.execution.standin import StandIn
from tests.helpers import jobs_in, make_bids


def _write(size: int) -> File:
    Path("data").write_bytes(bytes(size))
    return Path("data").absolute()


def _prune_and_read(file: File) -> int:
    assert main(["cache", str(Path.cwd().parent), "prune"]) == 0
    return len(file.fspath.read_bytes())


def _pass_on(size: int) -> File:
    return workflow.add(Write(size=size)).out


def _prune_midway(size: int) -> int:
    return workflow.add(PruneAndRead(file=workflow.add(Write(size=size)).out)).out


Write = python.define(_write, name="Write")
PruneAndRead = python.define(_prune_and_read, name="PruneAndRead")
PassOn = workflow.define(_pass_on, name="PassOn")
PruneMidway = workflow.define(_prune_midway, name="PruneMidway")


def age(work, days):
    for path in work.rglob("*"):
        os.utime(path, (time.time() - days * 86400,) * 2)


def test_list_size_and_prune(difusion, tmp_path):
    submit(PassOn(size=5_000_000), tmp_path)
    (checkpoints := tmp_path / "checkpoints" / ("a" * 24)).mkdir(parents=True)
    (notes := tmp_path / "python-notes").mkdir()
    age(tmp_path, 10)
    submit(Write(size=2_000_000), tmp_path)
    assert difusion("cache", tmp_path).succeeded().out.count("  data") == 3
    *_, count, size, unit = difusion("cache", tmp_path, "size").out.split()
    assert (count, round(float(size)), unit) == ("4", 7, "MB")  # a linked file counts once
    assert "Would remove 3 entries, 7." in difusion("cache", tmp_path, "prune", "--dry-run").out
    assert "Removed 2 entries, 5." in difusion("cache", tmp_path, "prune", "--older-than", 9).out
    assert (len(jobs_in(tmp_path)), checkpoints.exists()) == (1, True)
    difusion("cache", tmp_path, "prune", "--checkpoints").succeeded()
    assert (jobs_in(tmp_path), checkpoints.exists(), notes.exists()) == ({}, False, True)
    assert submit(PassOn(size=5_000_000), tmp_path).out.fspath.stat().st_size == 5_000_000
    difusion("cache", notes, "prune").refused(notes, "not a work folder")
    difusion("cache", tmp_path, "prune", "--older-than", "nan").refused("--older-than")


def test_pruning_spares_an_old_result_that_a_running_workflow_has_taken_up(tmp_path):
    needed, unneeded = (submit(Write(size=size), tmp_path).out.fspath for size in (3, 4))
    age(tmp_path, 10)
    assert submit(PruneMidway(size=3), tmp_path).out == 3
    assert (needed.exists(), unneeded.exists()) == (True, False)


def test_pruning_spares_the_inputs_of_a_job_that_outlived_its_driver(difusion, tmp_path):
    result = submit(Write(size=3), tmp_path).out.fspath
    (tmp_path / "owners" / "killed.began").touch()
    os.utime(tmp_path / "owners" / "killed.began", (1, 1))
    with cache_lease(tmp_path, "python-orphan.run").held():
        assert "Kept 1 in use" in difusion("cache", tmp_path, "prune").out
    difusion("cache", tmp_path, "prune").succeeded()
    assert not result.exists()


def test_a_work_folder_is_not_removed_under_another_driver(tmp_path):
    with in_use(tmp_path / "work"):
        remove_if_idle(tmp_path / "work")
        assert (tmp_path / "work").exists()
    remove_if_idle(tmp_path / "work")
    assert not (tmp_path / "work").exists()


def test_runs_in_flight_together_are_freed_without_harm_to_each_other(tmp_path, monkeypatch):
    StandIn(monkeypatch)
    wanted, sizes, folder = [7, 7, 8, 9, 7, 10], {}, Path.cwd()

    def deliver(place, outputs):
        sizes[place] = outputs.out.fspath.stat().st_size
        assert Path.cwd() == folder

    worker = SlurmWorker(cluster=Cluster(max_jobs=3))
    failures = submit_each(6, lambda n: PassOn(size=wanted[n]), deliver, tmp_path, worker, False)
    assert (failures, sizes) == ({}, dict(enumerate(wanted)))
    files = {path for path in tmp_path.rglob("*") if path.is_file()}
    assert files == set(tmp_path.glob("hashes/*/*"))


@pytest.mark.parametrize(("kept", "expected"), [(False, [1, 1]), (True, [1, 2])])
def test_a_study_frees_each_runs_scratch(difusion, tiny, tmp_path, monkeypatch, kept, expected):
    held, write_run = [], Output.write_run

    def count_and_write(*arguments):
        held.append(len({path.stat().st_ino for path in tmp_path.rglob("*_denoised.nii")}))
        return write_run(*arguments)

    monkeypatch.setattr(Output, "write_run", count_and_write)
    study, options = make_bids(tmp_path / "bids", 2), ["-w", tmp_path / "work"] if kept else []
    difusion("bids", study, tmp_path / "out", "participant", *tiny, *options).succeeded()
    assert held == expected


def test_a_study_is_checked_against_the_free_space(difusion, tiny, tmp_path, monkeypatch):
    out, usage = tmp_path / "out", shutil.disk_usage(tmp_path)
    words = ["bids", make_bids(tmp_path / "bids", 2), out, "participant", *tiny]
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1e6))
    difusion(*words).refused(out, "needs about 2.7 MB of disk and 1.0 MB is free")
    assert not out.exists()

    def filling(_):
        return usage._replace(free=3e6 - 1e6 * len(list(out.glob("sub-*"))))

    monkeypatch.setattr(shutil, "disk_usage", filling)
    warning, error = difusion(*words).err.splitlines()
    assert "The study needs about 4.0 MB" in warning
    assert all(word in error for word in ("sub-02", "2.0 MB is free"))
    assert [path.name for path in out.glob("sub-*")] == ["sub-01"]

import asyncio
import os
import shutil
import signal
import time

import numpy as np
import pytest
from fileformats.generic import File
from pydra.compose import python, workflow

from pydra_difusion import DifusionError, InputError, Runtime, Settings, denoise
from pydra_difusion.execution import cache, submit
from pydra_difusion.method.training import loop
from pydra_difusion.support.files import copy
from pydra_difusion.tasks.inputs import Content
from pydra_difusion.workflows import Denoise
from tests.helpers import TINY, jobs_in, load, phantom, save, save_scan, start, toml


@pytest.fixture
def first_run(dwi, tmp_path):
    """Submits `Denoise`, and tells how many tasks were computed."""

    def run(scan=dwi, runtime=Runtime(), **settings):
        before = jobs_in(tmp_path / "work")
        run.outputs = submit(
            Denoise(dwi=scan, settings=Settings(**TINY | settings), runtime=runtime),
            tmp_path / "work",
        )
        return len(jobs_in(tmp_path / "work").items() - before.items())

    return run


@pytest.fixture
def run(first_run):
    """The same, on a cache that has the default result."""
    assert first_run() == 3
    return first_run


def test_only_what_a_change_touches_is_computed(run, dwi, tmp_path):
    assert run() == 0
    assert run(runtime=Runtime(device="cpu", threads=2, quiet=False)) == 0
    assert run(shutil.copytree(dwi.parent, tmp_path / "moved") / dwi.name) == 0
    assert run(csnr=0.5) == 1
    assert run(seed=1) == 2


def test_edits_are_seen_behind_a_link_under_an_old_time_and_in_the_gradients(run, dwi, tmp_path):
    target = dwi.rename(tmp_path / "annex.nii.gz")
    dwi.symlink_to(target)
    assert run() == 0
    stat = target.stat()
    save(target, phantom(seed=1).noisy)
    os.utime(target, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert run() == 3
    np.savetxt(dwi.with_name("dwi.bval"), 2 * phantom().gradients.bvals)
    assert run() == 3


def test_new_code_computes_again(run, dwi, tmp_path):
    import pydra_difusion

    copy = shutil.copytree(pydra_difusion.__path__[0], tmp_path / "code" / "pydra_difusion")
    words = [
        "denoise",
        dwi,
        tmp_path / "out.nii",
        "--force",
        "-w",
        tmp_path / "work",
        "--config",
        toml(tmp_path / "a.toml", **TINY),
    ]
    assert "Training" not in start(*words, cwd=copy.parent).communicate()[1]
    with (copy / "method" / "contrast.py").open("a") as source:
        source.write("_MAX_GAIN = 1\n")
    with start(*words, cwd=copy.parent) as process:
        assert any("Training" in line for line in process.stderr)
        process.kill()


def damage(path):
    """Change the last voxel, and leave the size and the time as they were."""
    stat = path.stat()
    path.write_bytes(path.read_bytes()[:-4] + b"rust")
    os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))


def test_a_deleted_or_damaged_result_is_made_again(run, tmp_path):
    expected = load(run.outputs.denoised)
    for spoil in (os.unlink, damage):
        for path in (tmp_path / "work").glob("*/dwi_denoised.nii"):
            spoil(path)
        assert run() == 1
        assert (load(run.outputs.denoised) == expected).all()


def test_a_failure_that_is_put_right_succeeds_at_once(first_run, monkeypatch):
    def fail(*_):
        raise DifusionError("broken")

    with monkeypatch.context() as patch:
        patch.setattr(loop, "take_step", fail)
        with pytest.raises(DifusionError, match=r"^broken"):
            first_run()
    assert first_run() == 2


def test_locks_of_a_dead_host_do_not_hang_the_run(run, tmp_path):
    for job in [*(tmp_path / "work").glob("python-*"), *(tmp_path / "work").glob("workflow-*")]:
        (job / "_result.pklz").unlink()
        job.with_suffix(".lock").write_text("1234\nanother-host\n")
    assert run() == 3


def test_two_runs_on_one_folder_train_once(dwi, tmp_path):
    options = [
        "-w",
        tmp_path / "work",
        "--config",
        toml(tmp_path / "a.toml", **TINY | {"steps": 60}),
    ]
    runs = [
        start("denoise", dwi, tmp_path / f"{csnr}.nii", "--csnr", csnr, *options)
        for csnr in (1, 0.5)
    ]
    assert sum("Training" in process.communicate(timeout=120)[1] for process in runs) == 1
    assert [process.returncode for process in runs] == [0, 0]


@pytest.mark.filterwarnings("ignore::pydra_difusion.DifusionWarning")
def test_paper_is_split_over_volumes_and_merges_to_the_unsplit_result(first_run):
    assert first_run(method="paper") == 1 + 1 + 2 + 1
    table = phantom().gradients
    assert (
        load(first_run.outputs.denoised)
        == denoise(phantom().noisy, table.bvals, table.bvecs, method="paper", **TINY)
    ).all()


def test_submitting_from_a_notebooks_event_loop(first_run):
    async def cell():
        return first_run()

    assert asyncio.run(cell()) == 3


def _interrupted(seconds: int) -> None:
    signal.raise_signal(signal.SIGINT)
    time.sleep(seconds)
    raise AssertionError("the job went on")


def test_an_inline_job_hears_ctrl_c_in_a_notebook(tmp_path):
    async def cell():
        with pytest.raises(KeyboardInterrupt):
            submit(python.define(_interrupted, name="Interrupted")(seconds=1), tmp_path)

    asyncio.run(cell())


def _rewrite(file: File) -> tuple[File, File]:
    return copy(file, "same"), copy(file, "other")


def test_a_job_is_not_run_again_over_its_own_input(tmp_path):
    (tmp_path / "same").write_text("mine")
    task = python.define(_rewrite, outputs=["same", "other"], name="Rewrite")
    first = submit(task(file=tmp_path / "same"), tmp_path / "work")
    first.other.fspath.unlink()
    with pytest.raises(InputError, match="is an input"):
        submit(task(file=first.same), tmp_path / "work")
    assert first.same.fspath.read_text() == "mine"


def _convert(seed: int) -> File:
    from pathlib import Path

    return save_scan(Path("converted.nii").absolute(), phantom(seed=seed))


def _pipeline(seeds: list[int]) -> list[File]:
    scans = workflow.add(Convert().split(seed=seeds), name="convert")
    return workflow.add(
        Denoise(dwi=scans.out, settings=Settings(**TINY)).combine("convert.seed")
    ).denoised


Convert = python.define(_convert, name="Convert")
Pipeline = workflow.define(_pipeline, name="Pipeline")


@pytest.mark.parametrize("submitter", ["ours", "pydra's"])
def test_denoise_nests_in_a_users_workflow(tmp_path, submitter):
    task = Pipeline(seeds=[0, 1])
    outputs = submit(task, tmp_path) if submitter == "ours" else task(cache_root=tmp_path)
    table = phantom().gradients
    for seed, file in enumerate(outputs.out):
        assert (
            load(file) == denoise(phantom(seed=seed).noisy, table.bvals, table.bvecs, **TINY)
        ).all()


def _edit_input(file: Content) -> int:
    file.fspath.write_text("edited")
    return 1


def test_a_result_whose_input_changed_meanwhile_is_not_kept(tmp_path):
    (path := tmp_path / "input").write_text("first")
    with pytest.raises(RuntimeError, match="hashes have changed"):
        submit(python.define(_edit_input, name="Edit")(file=path), tmp_path / "work")
    assert list(tmp_path.glob("work/python-*")) == []


def _read(file: Content) -> str:
    return file.fspath.read_text()


Read = python.define(_read, name="Read")


def test_a_result_whose_input_changed_before_its_job_began_is_not_kept(tmp_path, monkeypatch):
    (path := tmp_path / "input").write_text("first")
    start_process = asyncio.create_subprocess_exec

    def edit_and_start(*command, **options):
        path.write_text("edited")
        return start_process(*command, **options)

    monkeypatch.setattr(asyncio, "create_subprocess_exec", edit_and_start)
    with pytest.raises(DifusionError, match="input of Read changed"):
        submit(Read(file=path), tmp_path / "work", "cf")
    path.write_text("first")
    assert submit(Read(file=path), tmp_path / "work").out == "first"


def _double(number: int) -> int:
    return 2 * number


Double = python.define(_double, name="Double")


def _doubled(number: int) -> int:
    return workflow.add(Double(number=number)).out


def test_a_users_workflow_is_expanded_again_after_an_upgrade(tmp_path, monkeypatch):
    def times():
        submit(workflow.define(_doubled, name="Doubled")(number=3), tmp_path)
        (result,) = tmp_path.glob("workflow-*/_result.pklz")
        return result.stat().st_mtime_ns, jobs_in(tmp_path)

    first = times()
    assert times() == first
    monkeypatch.setattr(cache, "CODE_VERSION", "newer")
    expanded, jobs = times()
    assert expanded > first[0]
    assert jobs == first[1]

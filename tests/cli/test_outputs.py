"""No command loses a file of the user's, or leaves outputs that do not belong together."""

import errno
import os
import resource
import shutil

import numpy as np
import pytest

from pydra_difusion import denoise
from pydra_difusion.method import pipeline
from pydra_difusion.scan.delivery import draw_names
from pydra_difusion.scan.limits import memory_needed
from pydra_difusion.scan.outputs import claim_outputs
from pydra_difusion.scan.source import open_scan
from pydra_difusion.scan.tables import beside, write_gradients
from pydra_difusion.support.files import write_text
from pydra_difusion.support.machine import require_memory
from tests.helpers import load, phantom, save, save_scan, sidecar


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("force", [[], ["--force"]])
@pytest.mark.parametrize(
    "line",
    [
        "denoise dwi.nii.gz new/../dwi.nii.gz",
        "denoise dwi.nii.gz new/../dwi.mif",  # whose sidecar is the scan's
        "denoise dwi.nii.gz out.nii --noise new/../dwi.nii.gz",
        "denoise dwi.nii.gz out.nii --report new/../dwi.bval",
        "denoise dwi.nii.gz out.nii --report new/../a.toml --config a.toml",
        "train dwi.nii.gz --out new/../dwi.json",
        "evaluate dwi.nii.gz --out new/.. --reference denoised.nii.gz",
        "simulate kspace dwi.nii.gz new/../dwi.nii.gz",
    ],
)
def test_no_output_of_any_command_is_an_input(difusion, beside_a_scan, tmp_path, line, force):
    (tmp_path / "dwi.json").write_text("{}")
    (tmp_path / "a.toml").touch()
    shutil.copy("dwi.nii.gz", "denoised.nii.gz")
    before = contents(tmp_path)
    answer = difusion(*line.split(), *force)
    answer.refused("new/..")
    assert "is an input" in answer.err or "would share" in answer.err
    assert contents(tmp_path) == before


def meanwhile(monkeypatch, act):
    """Have `act` called once, in the middle of the next run."""
    real = pipeline.apply_model

    def apply_model(*arguments):
        monkeypatch.setattr(pipeline, "apply_model", real)
        act()
        return real(*arguments)

    monkeypatch.setattr(pipeline, "apply_model", apply_model)


@pytest.mark.parametrize("force", [[], ["--force"]])
def test_of_two_runs_to_one_output_the_second_is_refused(difusion, dwi, tiny, monkeypatch, force):
    out, second = dwi.with_name("out.nii"), []
    words = ["denoise", dwi, out, *tiny, *force]
    meanwhile(monkeypatch, lambda: second.append(difusion(*words, "--seed", 2)))
    difusion(*words, "--seed", 1).succeeded()
    second[0].refused("is being written by process")
    assert sidecar(out)["settings"]["seed"] == 1


def test_a_file_that_appears_during_the_run_is_kept_and_so_is_the_work(
    difusion, dwi, tiny, monkeypatch
):
    out = dwi.with_name("out.nii")
    meanwhile(monkeypatch, lambda: out.write_text("mine"))
    answer = difusion("denoise", dwi, out, *tiny)
    assert (answer.status, "--force" in answer.err, out.read_text()) == (1, True, "mine")
    assert "Training" not in difusion("denoise", dwi, out, *tiny[:2], "--force").succeeded().err


@pytest.mark.parametrize("written", [1, 2])
def test_a_run_killed_between_its_outputs_is_rerun_as_typed(
    difusion, dwi, tiny, tmp_path, monkeypatch, written
):
    folder, real = tmp_path / "out", shutil.move
    words = ["denoise", dwi, folder / "a.nii", "--noise", folder / "sigma.nii", *tiny]

    def move(source, target):
        if len(list(folder.glob("[!.]*"))) == written:
            locks = shutil.ignore_patterns("*.lock", "*.owner")  # which end with the process
            shutil.copytree(folder, tmp_path / "as_killed", ignore=locks)
            raise KeyboardInterrupt
        real(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "move", move)
        assert difusion(*words).status == 130
    shutil.copytree(tmp_path / "as_killed", folder, dirs_exist_ok=True)
    assert not (folder / "a.nii").exists()
    if (sigma := folder / "sigma.nii").exists():
        sigma.rename(tmp_path / "kept")
        sigma.write_text("mine")
        difusion(*words).refused(sigma, "exists already")
        (tmp_path / "kept").replace(sigma)
    difusion(*words).succeeded()
    assert sorted(path.name for path in folder.glob("[!.]*")) == ["a.json", "a.nii", "sigma.nii"]


def without_hard_links(monkeypatch):
    def link(*_, **__):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    monkeypatch.setattr(os, "link", link)


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("failing", ["a", "b", "c"])
def test_a_forced_run_that_cannot_place_an_output_leaves_the_old_ones(
    tmp_path, monkeypatch, failing, has_links
):
    for name in ("a", "b", "stale"):
        (tmp_path / name).write_text("old")
    paths, before, real = [tmp_path / name for name in "abc"], contents(tmp_path), shutil.move

    def move(source, target):
        if target.name == failing:
            raise OSError(errno.EIO, "Input/output error")
        real(source, target)

    def run():
        with claim_outputs(paths, [], force=True, stale=[tmp_path / "stale"]) as outputs:
            for path in paths:
                write_text(outputs.staged(path), "new")
        return outputs

    if not has_links:
        without_hard_links(monkeypatch)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "move", move)
        with pytest.raises(OSError, match="Input/output"):
            run()
    assert {p: text for p, text in contents(tmp_path).items() if p.parent == tmp_path} == before
    run()
    assert contents(tmp_path) == dict.fromkeys(paths, b"new")


def test_another_results_record_is_not_replaced_unasked(difusion, beside_a_scan):
    difusion("denoise", "dwi.nii.gz", "a.nii", "--sidecar", "b.json").succeeded()
    assert sidecar("b.nii")["outputs"] == ["a.nii"]
    difusion("denoise", "dwi.nii.gz", "c.nii", "--sidecar", "b.json").refused("b.json", "exists")
    difusion("denoise", "dwi.nii.gz", "b.nii").refused("b.json", "exists")
    os.unlink("a.nii")
    difusion("denoise", "dwi.nii.gz", "a.nii", "--sidecar", "b.json").succeeded()


def test_no_record_or_draw_of_an_earlier_result_stays(difusion, beside_a_scan, tmp_path):
    def written(*words):
        difusion("denoise", "dwi.nii.gz", *words, "--force").succeeded()
        return sorted(path.name for path in tmp_path.glob("out*"))

    assert len(written("out.nii", "--draws", 1)) == 5
    assert written("out.mif", "--draws", 1) == ["out.json", "out.mif", "out.nii", "out_draw-01.mif"]
    os.unlink("out.nii")
    assert written("out.mif", "--sidecar", "record.json") == ["out.mif"]


def test_the_most_draws_take_few_open_files(tmp_path):
    paths = [tmp_path / f"out_{name}.nii" for name in draw_names(999)]
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        with claim_outputs(paths, [], force=False) as outputs:
            write_text(outputs.staged(paths[-1]), "drawn")
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert contents(tmp_path) == {paths[-1]: b"drawn"}


@pytest.mark.parametrize("more", [[], ["-w", "work"]], ids=["here", "with Pydra"])
def test_a_refusal_keeps_the_training_that_was_done(difusion, beside_a_scan, monkeypatch, more):
    meanwhile(monkeypatch, lambda: require_memory("dwi.nii.gz", 1e18))
    difusion("denoise", "dwi.nii.gz", "out.nii", "-q", *more).refused("of memory")
    assert "Training" not in difusion("denoise", "dwi.nii.gz", "out.nii", *more).succeeded().err


def test_no_table_stays_beside_an_image_that_it_does_not_describe(difusion, dwi, tiny, tmp_path):
    out = tmp_path / "out.nii"
    tables = write_gradients(out, phantom(6).gradients)
    difusion("denoise", dwi, out, *tiny).refused(tables[0], "does not describe", "--force")
    assert "Removed" in difusion("denoise", dwi, out, *tiny[:2], "--force").succeeded().out
    assert open_scan(out).gradients is None


def test_a_table_that_fits_or_is_another_images_is_left_alone(difusion, dwi, tiny, tmp_path):
    out = tmp_path / "out.nii"
    write_gradients(out, phantom().gradients)
    difusion("denoise", dwi, out, *tiny).succeeded()
    assert len(open_scan(out).gradients.bvals) == load(out).shape[3]
    other = save_scan(tmp_path / "other.nii.gz", phantom(6))
    difusion("denoise", dwi, tmp_path / "other.nii", "--force").refused(other.name, "would share")
    assert len(np.loadtxt(beside(other, ".bval"))) == 7


def test_a_scan_that_changes_during_the_run_gets_no_result(difusion, dwi, tiny, monkeypatch):
    meanwhile(monkeypatch, lambda: save(dwi, phantom(seed=1).noisy))
    answer = difusion("denoise", dwi, out := dwi.with_name("out.nii"), *tiny)
    assert (answer.status, "changed while" in answer.err, out.exists()) == (1, True, False)


def test_a_forced_evaluation_removes_the_earlier_maps_and_names_the_users(difusion, tiny, tmp_path):
    dwi, maps = save_scan(tmp_path / "a.nii", phantom(6)), tmp_path / "out/maps"
    words = ["evaluate", dwi, "--out", maps.parent, "--force", "-w", tmp_path / "work", *tiny]
    difusion(*words, "--denoised", f"earlier={dwi}").succeeded()
    assert list(maps.glob("earlier*"))
    (maps / "my_fa.nii.gz").write_text("mine")
    assert "my_fa.nii.gz" in difusion(*words).succeeded().err
    assert (list(maps.glob("earlier*")), (maps / "my_fa.nii.gz").read_text()) == ([], "mine")
    assert list(maps.glob("raw*"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [(["x" * 300 + ".nii"], "too long"), (["a.nii", "--report", "a.nii/r.html"], "two outputs")],
)
def test_a_name_that_cannot_be_written_is_refused_at_once(difusion, beside_a_scan, words, cause):
    difusion("denoise", "dwi.nii.gz", *words).refused(cause)


@pytest.fixture
def free_memory(monkeypatch):
    """Room for denoising the phantom, and this many more copies of it, until it is denoised."""
    shape = phantom().noisy.shape

    def leave(copies):
        free = [memory_needed(shape) + copies * phantom().noisy.nbytes]
        monkeypatch.setattr("pydra_difusion.support.machine.available_memory", lambda: free[-1])
        meanwhile(monkeypatch, lambda: free.append(free[0] / 2))

    return leave


@pytest.mark.parametrize("more", ["--error e.nii", "--residual r.nii", "--draws 1 -w work"])
def test_memory_is_refused_before_the_work(difusion, beside_a_scan, free_memory, more):
    free_memory(0.5)
    difusion("denoise", "dwi.nii.gz", "out.nii", *more.split()).refused("of memory")


def test_memory_is_not_asked_for_again_after_the_work(difusion, beside_a_scan, free_memory):
    free_memory(6)
    words = "denoise dwi.nii.gz out.nii --error e.nii --residual r.nii"
    difusion(*words.split()).succeeded()
    free_memory(6)
    assert denoise(phantom().noisy, error=True).error.shape == load("e.nii").shape


def test_a_disk_without_hard_links_takes_a_report_and_a_cache(difusion, beside_a_scan, monkeypatch):
    without_hard_links(monkeypatch)
    difusion("denoise", "dwi.nii.gz", "a.nii", "--report", "a.html", "-w", "work").succeeded()
    assert load("a.nii").shape == phantom().noisy.shape

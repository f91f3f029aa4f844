import errno
import hashlib
import os
import pickle
import signal
import subprocess
import sys
import threading

import nibabel as nib
import numpy as np
import pytest
import threadpoolctl
import torch

from pydra_difusion.cli import main
from pydra_difusion.method.networks.flat import FlatNet
from pydra_difusion.support import archive
from tests.helpers import TINY, gain_db, load, phantom, save_scan, sidecar, start, toml, wait_for


def test_outputs(difusion, dwi, tiny, tmp_path):
    out, noise = tmp_path / "new" / "out.nii.gz", tmp_path / "sigma.nii"
    answer = difusion("denoise", dwi, out, "--noise", noise, *tiny[:2]).succeeded()
    assert all(word in answer.err for word in ("Training 100%", "loss", "left"))
    assert gain_db(phantom(), load(out)) > 1
    assert (nib.load(out).affine == nib.load(dwi).affine).all()
    assert np.median(load(noise)[phantom().brain]) == pytest.approx(phantom().sigma, rel=0.1)
    record = sidecar(out)
    assert record["input"]["sha256"] == hashlib.sha256(dwi.read_bytes()).hexdigest()
    assert (record["settings"]["steps"], record["trusted"], record["warnings"]) == (12, True, [])
    assert record["versions"]["torch"] == torch.__version__
    assert sorted(p.name for p in out.parent.iterdir()) == ["out.json", "out.nii.gz"]


@pytest.mark.parametrize(
    "code",
    [
        "from pydra_difusion.cli import main\ntry: main(['denoise', '--help'])\nexcept "
        "SystemExit: pass",
        "import pydra_difusion.interfaces, pydra_difusion.workflows",
    ],
)
def test_torch_is_not_imported_and_telemetry_is_off(code):
    check = "\nimport os, sys; assert 'torch' not in sys.modules; assert os.environ['NO_ET']"
    environment = {k: v for k, v in os.environ.items() if k != "NO_ET"}
    assert (
        subprocess.run(
            [sys.executable, "-c", code + check], env=environment, capture_output=True
        ).returncode
        == 0
    )


def test_awkward_relative_linked_and_read_only_paths(difusion, tiny, tmp_path, monkeypatch):
    name = "é 'a\" $(b) <c> %d"
    scan = save_scan(tmp_path / name / f"{name}.nii.gz")
    scan.rename(tmp_path / "annex")
    scan.symlink_to("../annex")
    scan.chmod(0o444)
    monkeypatch.chdir(scan.parent)
    difusion(
        "denoise", scan.name, f"{name} out.nii", "-w", name, "--worker", "cf", *tiny
    ).succeeded()
    assert "bval_sha256" in sidecar(f"{name} out.nii")["input"]


def test_nothing_is_replaced_unasked_and_an_input_never(difusion, dwi, tiny, tmp_path):
    out, before = tmp_path / "out.nii", dwi.read_bytes()
    out.write_text("mine")
    (tmp_path / "link.nii.gz").symlink_to(dwi)
    dwi.with_name("dwi.json").write_text("{}")
    difusion("denoise", dwi, out, *tiny).refused(out, "--force")
    for target in (dwi, tmp_path / "link.nii.gz", dwi.with_name("dwi.nii")):
        difusion("denoise", dwi, target, "--force", *tiny).refused("is an input")
    difusion("denoise", dwi, out, "--noise", out, "--force", *tiny).refused("two outputs")
    difusion("denoise", dwi, out / "below.nii", *tiny).refused("cannot be written")
    difusion("denoise", dwi, tmp_path / "out.png", *tiny).refused(".nii.gz", ".mif")
    assert (out.read_text(), dwi.read_bytes()) == ("mine", before)
    difusion("denoise", dwi, out, "--force", *tiny).succeeded()
    out.unlink()
    difusion("denoise", dwi, out, *tiny).succeeded()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--csnr", "-1"], "csnr"),
        (["--preset", "x"], "fast"),
        (["--nope"], "--help"),
        (["--container", "x.sif"], "x.sif"),
    ],
)
def test_a_bad_option_is_one_line(difusion, dwi, options, words):
    difusion("denoise", dwi, dwi.with_name("out.nii"), *options).refused(words)


def test_an_error_inside_a_worker_is_still_one_line(difusion, dwi, tiny):
    dwi.write_bytes(dwi.read_bytes()[:-3000])
    difusion("denoise", dwi, dwi.with_name("out.nii"), "--worker", "cf", *tiny).refused(
        dwi, "cut short"
    )


def test_a_warning_comes_once_and_stands_in_sidecar_and_report(difusion, tiny, tmp_path):
    data = phantom().noisy.copy()
    data[3, 3, 3, 3] = np.nan
    words = [
        "denoise",
        save_scan(tmp_path / "a.nii", data=data),
        tmp_path / "b.nii",
        "--report",
        tmp_path / "b.html",
    ]
    for _ in ("computed", "cached"):
        (line,) = (
            difusion(*words, "-w", tmp_path / "w", "--force", *tiny).succeeded().err.splitlines()
        )
        (warning,) = sidecar(tmp_path / "b.nii")["warnings"]
        assert warning in line
        assert warning in (tmp_path / "b.html").read_text()


@pytest.mark.parametrize("ending", ["nii.gz", "mif", "mgz"])
def test_a_report_needs_no_pydra_and_is_the_same_with_it(
    difusion, beside_a_scan, tmp_path, monkeypatch, ending
):
    def reported(folder, *more):
        pages = [tmp_path / folder / name for name in ("report.html", "faults.tsv")]
        words = f"{folder}/out.{ending}", "--report", pages[0], "--faults", pages[1], *more
        difusion("denoise", "dwi.nii.gz", *words).succeeded()
        assert len(list(pages[0].parent.glob("*"))) == 4  # and so no noise map
        return [page.read_text() for page in pages]

    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "pydra_difusion.execution", None)
        direct = reported("direct")
    assert direct == reported("cached", "-w", "work")


def test_threads_are_obeyed(difusion, dwi, tiny, monkeypatch):
    training, judging, real = set(), [], FlatNet.forward
    at_once, busy = [], threading.Semaphore(2)

    def spy(*arguments):
        if torch.is_grad_enabled():
            training.add((threading.get_ident(), torch.get_num_threads()))
        else:
            pools = threadpoolctl.threadpool_info()
            judging.append((threading.get_ident(), max(pool["num_threads"] for pool in pools)))
        at_once.append(busy.acquire(blocking=False))
        out = real(*arguments)
        busy.release()
        return out

    monkeypatch.setattr(FlatNet, "forward", spy)
    monkeypatch.setattr("pydra_difusion.method.training.sharing._MIN_SHARE", 100)
    difusion("denoise", dwi, dwi.with_name("out.nii"), "--threads", 2, *tiny).succeeded()
    assert len(training) > 1
    assert {threads for _, threads in training} == {1}
    assert all(at_once)
    assert {threads for _, threads in judging} == {1}
    assert len({thread for thread, _ in judging[-8:]}) <= 2


def test_a_full_disk_leaves_no_partial_file_and_the_next_run_goes_on(
    difusion, dwi, tiny, tmp_path, monkeypatch
):
    def fill(image, files):
        files["image"].fileobj.write(bytes(1000))
        raise OSError(errno.ENOSPC, "No space left on device")

    out = tmp_path / "out" / "a.nii"
    with monkeypatch.context() as patch:
        patch.setattr(nib.Nifti1Image, "to_file_map", fill)
        answer = difusion("denoise", dwi, out, *tiny)
    assert (answer.status, answer.err.count("\n"), "No space left" in answer.err) == (1, 1, True)
    assert [p for p in out.parent.iterdir() if p.is_file()] == []
    assert "Training" not in difusion("denoise", dwi, out, *tiny[:2]).succeeded().err


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """Options for a run that is long enough to be stopped, and the bytes that it gives."""
    dwi = save_scan(tmp_path_factory.mktemp("unbroken") / "dwi.nii.gz")
    options = ["--config", toml(dwi.with_name("a.toml"), **TINY | {"steps": 240}), "--threads", 1]
    out = dwi.with_name("out.nii")
    assert main(list(map(str, ["denoise", dwi, out, *options]))) == 0
    return options, out.read_bytes()


@pytest.mark.parametrize(
    ("number", "worker"),
    [
        (signal.SIGINT, "debug"),
        (signal.SIGTERM, "debug"),
        (signal.SIGKILL, "debug"),
        (signal.SIGINT, "cf"),
    ],
)
def test_after_a_signal_the_next_run_resumes_to_the_same_bytes(
    difusion, dwi, tmp_path, unbroken, number, worker
):
    options, expected = unbroken
    out = tmp_path / "out" / "a.nii"
    process = start(
        "denoise",
        dwi,
        out,
        *options,
        "--worker",
        worker,
    )
    wait_for(lambda: list(out.parent.glob("*/checkpoints/*/step-*")))
    process.send_signal(number)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    assert not out.exists()
    assert "Resuming training" in difusion("denoise", dwi, out, *options).succeeded().err
    assert out.read_bytes() == expected


class TestModels:
    @pytest.fixture
    def model(self, difusion, dwi, tiny, tmp_path):
        other = save_scan(tmp_path / "other.nii", phantom(seed=1, shape=(26, 22, 8)))
        difusion("train", dwi, other, "--out", tmp_path / "m.safetensors", *tiny).succeeded()
        return tmp_path / "m.safetensors"

    def test_one_model_serves_a_scan_it_never_saw(self, difusion, model, tmp_path):
        scan = save_scan(tmp_path / "third.nii", phantom(seed=2))
        assert (
            "Training"
            not in difusion("denoise", scan, tmp_path / "out.nii", "--model", model).succeeded().err
        )
        assert gain_db(phantom(seed=2), load(tmp_path / "out.nii")) > 1

    def test_other_protocols_are_refused(self, difusion, dwi, model, tmp_path):
        scan = save_scan(tmp_path / "six.nii", phantom(6))
        difusion("train", dwi, scan, "--out", tmp_path / "n").refused(scan, "7 volumes against 13")
        difusion("denoise", scan, tmp_path / "out.nii", "--model", model).refused(
            model, "another protocol"
        )
        np.savetxt(dwi.with_name("dwi.bvec"), phantom().gradients.bvecs[:, ::-1])
        difusion("denoise", dwi, tmp_path / "out.nii", "--model", model).refused(
            "other gradient directions"
        )

    def test_bad_files_are_refused_and_no_code_runs(self, difusion, dwi, model, tmp_path):
        class Marker:
            def __reduce__(self):
                return os.mkdir, (str(tmp_path / "ran"),)

        sound = model.read_bytes()
        newer = archive.write_archive(tmp_path / "newer", "model", {}, {}, version=99).read_bytes()
        for content, cause in (
            (sound[:-9], "damaged"),
            (sound[:-4] + b"1234", "checksum"),
            (pickle.dumps(Marker()), "pickle"),
            (newer, "newer format 99"),
        ):
            model.write_bytes(content)
            difusion("denoise", dwi, tmp_path / "out.nii", "--model", model).refused(model, cause)
        os.truncate(model, 2**31)
        difusion("denoise", dwi, tmp_path / "out.nii", "--model", model).refused(
            model, "1 GB limit"
        )
        assert not (tmp_path / "ran").exists()


def test_doctor(difusion):
    found = dict(line.split(maxsplit=1) for line in difusion("doctor").succeeded().out.splitlines())
    assert found["torch"] == torch.__version__
    assert {"device", "slurm", "podman", "apptainer"} <= set(found)

"""The ``.sif`` that ``containers/check.sh`` builds, in the hands of the test cluster's student."""

import os
import pwd
import shutil
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest

from pydra_difusion.support.files import load_json
from tests.helpers import TINY, gain_db, load, make_bids, phantom, save_scan, toml, wait_for

pytestmark = pytest.mark.container
IMAGE, SIF = (os.environ.get(f"DIFUSION_TEST_{name}", "") for name in ("IMAGE", "SIF"))
QUICKLY = ["--config", "tiny.toml", "--quiet", "--threads", "1"]


@pytest.fixture(scope="module")
def installed():
    """The student's own installation, a view of the image's: ours may lie in root's home."""
    root = subprocess.check_output(["podman", "image", "mount", IMAGE], text=True).strip()
    venv = Path(pwd.getpwnam("student").pw_dir, "venv")
    venv.mkdir()
    subprocess.run(["mount", "--bind", "--read-only", f"{root}/opt/difusion", venv], check=True)
    yield [venv / "bin" / "python", "-m", "pydra_difusion"]
    subprocess.run(["umount", "--lazy", venv], check=True)
    subprocess.run(["podman", "image", "unmount", IMAGE], check=True)


@pytest.fixture
def project(monkeypatch):
    """The student's current folder, with a scan. It lies in nothing else that Apptainer mounts."""
    with tempfile.TemporaryDirectory(dir="/srv") as folder:
        shutil.chown(folder, "student", "student")
        monkeypatch.chdir(folder)
        save_scan(Path("in", "dwi.nii.gz"))
        toml(Path("tiny.toml"), "[evaluation]\ndraws = 2", **TINY)
        yield Path(folder)


def start(*words, **environment):
    environment |= {name: os.environ[name] for name in ("PATH", "SLURM_CONF", "APPTAINER_TMPDIR")}
    # Unpacking the image for each run works even where only root may use /dev/fuse.
    environment |= {"HOME": pwd.getpwnam("student").pw_dir, "APPTAINER_UNSQUASH": "1"}
    return subprocess.Popen(
        list(map(str, words)),
        user="student",
        group="student",
        extra_groups=[],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def run(*words, **environment):
    process = start(*words, **environment)
    said = process.communicate()[0]
    assert process.returncode == 0, said
    return said


def is_denoised(path):
    return Path(path).owner() == "student" and gain_db(phantom(), load(path)) > 1


def test_the_image_denoises_whatever_python_the_host_has(project):
    (project / "numpy.py").write_text("raise SystemExit('the host has leaked in')")
    words = ["apptainer", "run", SIF, "denoise", "in/dwi.nii.gz", "out.nii"]
    run(*words, *QUICKLY, PYTHONPATH=str(project), PYTHONHOME="/nowhere")
    assert is_denoised("out.nii")


def test_the_image_is_a_bids_app_in_a_slurm_job(project):
    make_bids(project / "study", 1, directions=6)
    words = ["apptainer", "run", "--cleanenv", SIF, "study", "out", "participant"]
    run("srun", "--mem=8G", *words, "--compare", "mppca", *QUICKLY)
    assert "mppca" in load_json("out/reports/sub-01_dwi/metrics.json")["arms"]


def test_slurm_jobs_run_inside_the_image(installed, project):
    options = ["--container", SIF, "--worker", "slurm", "--device", "cpu", "-w", "work", *QUICKLY]
    assert run(*installed, "denoise", "in/dwi.nii.gz", "out.nii", *options) == ""
    assert is_denoised("out.nii")
    jobs = list(project.glob("work/*/jobs/*"))
    assert [SIF in (job / "job.sh").read_text() for job in jobs] == [True] * 3
    assert not any("INFO:" in (job / "job.log").read_text() for job in jobs)
    assert run("sacct", "-nXPo", "User,State", "--name=difusion-Train") == "student|COMPLETED\n"


def test_a_stopped_run_ends_its_container_and_resumes(installed, project):
    toml(Path("tiny.toml"), **TINY | {"steps": 200})
    words = [*installed, "denoise", "in/dwi.nii.gz", "out.nii", "--container", SIF, "-w", "work"]
    driver = start(*words, *QUICKLY)
    wait_for(lambda: driver.poll() is not None or any(project.glob("work/*/*/step-*")), 900)
    assert driver.poll() is None, driver.communicate()[0]
    processes = psutil.Process(driver.pid).children(recursive=True)
    driver.terminate()
    driver.communicate()
    assert psutil.wait_procs(processes, timeout=5)[1] == []
    assert not any(project.glob("work/*/*/*model.safetensors"))
    run(*words, "--config", "tiny.toml")
    logs = project.glob("work/*/jobs/*/job.log")
    assert any("Resuming training" in log.read_text() for log in logs)
    assert is_denoised("out.nii")

"""Against the real image, which ``containers/check.sh`` builds."""

import os
import subprocess
from pathlib import Path

import pytest
from pydra.compose import python

from pydra_difusion.execution import Container, make_worker, submit
from tests.helpers import gain_db, jobs_in, load, make_bids, phantom, sidecar

pytestmark = pytest.mark.container
IMAGE = os.environ.get("DIFUSION_TEST_IMAGE", "")
LOCKED_DOWN = [
    "podman",
    "run",
    "--rm",
    "--pull=never",
    "--network=none",
    "--read-only",
    "--read-only-tmpfs=false",
]


def inside(*words):
    answer = subprocess.run([*LOCKED_DOWN, *map(str, words)], capture_output=True, text=True)
    assert answer.returncode == 0, answer.stderr
    return answer.stdout + answer.stderr


def test_the_default_user_is_not_root():
    assert int(inside("--entrypoint=id", IMAGE, "-u")) > 0
    assert "pydra-difusion" in inside(IMAGE, "doctor")


def test_the_image_has_mrtrix3_but_for_its_non_commercial_denoiser():
    assert "mrconvert" in inside("--entrypoint=mrconvert", IMAGE, "-version")
    assert inside("--entrypoint=find", IMAGE, "/usr", "/opt", "-name", "dwidenoise") == ""


def test_the_image_asks_for_a_gpus_driver_but_for_no_version_of_it():
    environment = inside("--entrypoint=env", IMAGE)
    assert "NVIDIA_DRIVER_CAPABILITIES=compute,utility" in environment
    assert "NVIDIA_REQUIRE" not in environment


def test_any_user_can_denoise_and_evaluate_with_no_home_no_network_and_a_read_only_root(
    dwi, tiny, tmp_path
):
    for folder in (tmp_path, dwi.parent):
        folder.chmod(0o777)
    run = ["--user=54321:54321", "--env=HOME=/nowhere", f"--volume={tmp_path}:{tmp_path}", IMAGE]
    assert (
        inside(*run, "denoise", dwi, tmp_path / "out.nii", "--report", tmp_path / "out.html", *tiny)
        == ""
    )
    assert (tmp_path / "out.nii").stat().st_uid == 54321
    assert gain_db(phantom(), load(tmp_path / "out.nii")) > 1
    assert inside(*run, "evaluate", dwi, "--out", tmp_path / "evaluation", *tiny) == ""


def test_the_image_is_a_bids_app(tiny, tmp_path):
    study, out = make_bids(tmp_path / "bids", 1, directions=6), tmp_path / "out"
    run = ["--user=0", "--tmpfs=/tmp", f"--volume={tmp_path}:{tmp_path}", IMAGE, study, out]
    inside(*run, "participant", *tiny)
    inside(*run, "group")
    assert "sub-01_dwi" in (out / "reports/group.tsv").read_text()


def test_a_job_has_its_users_groups(tmp_path):
    def groups() -> list[int]:
        import os

        return os.getgroups()

    before, worker = os.getgroups(), make_worker(container=Container.find(IMAGE))
    os.setgroups([4242])
    try:
        assert 4242 in submit(python.define(groups, name="Groups")(), tmp_path, worker).out
    finally:
        os.setgroups(before)


def test_a_job_runs_inside_the_image_and_has_a_cache_of_its_own(difusion, dwi, tiny, tmp_path):
    words = ["denoise", dwi, tmp_path / "out.nii", "-w", tmp_path / "work", "--force", *tiny]
    difusion(*words).succeeded()
    difusion(*words, "--container", IMAGE).succeeded()
    assert len(jobs_in(Container.find(IMAGE).cache_under(tmp_path / "work"))) == 3
    version = inside("--entrypoint=python", IMAGE, "--version").split()[1]
    assert sidecar(tmp_path / "out.nii")["versions"]["python"] == version


def test_a_users_own_task_sees_the_images_files(tmp_path):
    def where() -> bool:
        import os

        return os.path.exists("/opt/difusion/bin/difusion")

    assert not Path("/opt/difusion").exists()
    assert submit(
        python.define(where, name="Where")(), tmp_path, make_worker(container=Container.find(IMAGE))
    ).out


@pytest.mark.skipif("SLURM_CONF" not in os.environ, reason="needs the test cluster too")
def test_slurm_jobs_run_inside_the_image(difusion, dwi, tiny, tmp_path):
    difusion(
        "denoise",
        dwi,
        tmp_path / "out.nii",
        "--container",
        IMAGE,
        "--worker",
        "slurm",
        "--device",
        "cpu",
        "-w",
        tmp_path / "work",
        *tiny,
    ).succeeded()
    scripts = list(tmp_path.glob("work/*/jobs/*/job.sh"))
    assert len(scripts) == 3
    assert all("exec podman run" in script.read_text() for script in scripts)
    assert gain_db(phantom(), load(tmp_path / "out.nii")) > 1

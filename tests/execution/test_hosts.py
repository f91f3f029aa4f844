"""Against a real SLURM of several hosts, which ``with_hosts.sh`` starts."""

import os
import signal
import subprocess
from pathlib import Path

import psutil
import pytest

from tests.execution.freezing import PATIENCE, STEPS, freeze_in_mid_training
from tests.execution.test_slurm import call
from tests.helpers import COMMAND, TINY, make_bids, toml, wait_for

pytestmark = pytest.mark.hosts

CLUSTER = Path(os.environ.get("DIFUSION_TEST_CLUSTER", "."))
WORK = CLUSTER / "work"
SCANS = 12
# The one licence lets one scan train at a time, so that a new checkpoint is known to be that job's.
TABLES = """
[slurm]
poll_seconds = 1
max_jobs = 6
[slurm.cpu]
cpus = 1
[slurm.tasks.Train]
args = ["--licenses=trainer"]
"""


@pytest.fixture
def options(tmp_path):
    config = toml(tmp_path / "cluster.toml", TABLES, **TINY | {"steps": STEPS})
    return ["--config", config, "--device", "cpu", "--threads", 1]


def launch(log, *words):
    with log.open("w") as output:
        return subprocess.Popen(list(map(str, words)), stdout=output, stderr=output)


def frozen_job(driver):
    """The id and the node of a training job that has been stopped."""
    environment = freeze_in_mid_training(driver, WORK).environ()
    return environment["SLURM_JOB_ID"], environment["SLURMD_NODENAME"]


def shown(job_id, field):
    return call("squeue", "-h", "-t", "all", "-j", job_id, "-O", f"{field}:40").strip()


def wait_until_cut_off(job_id, state):
    wait_for(lambda: shown(job_id, "State") == state or shown(job_id, "RestartCnt") == "1", 300)


def resumptions():
    logs = WORK.glob("jobs/Train-*/job.log")
    return sum("Resuming training" in log.read_text() for log in logs)


def restart_the_controller():
    controller = psutil.Process(int((CLUSTER / "controller.pid").read_text()))
    controller.terminate()
    controller.wait(120)
    assert subprocess.run(["squeue"], capture_output=True).returncode  # this tries for some seconds
    call(CLUSTER / "on-controller", "slurmctld")


def test_a_study_outlasts_a_dead_node_a_preemption_and_a_restart(difusion, options, tmp_path):
    study, log = make_bids(tmp_path / "bids", SCANS, directions=6), tmp_path / "driver.log"
    words = ["bids", study, tmp_path / "out", "participant", "--worker", "slurm", "-w", WORK]
    driver = launch(log, *COMMAND, *words, *options)

    job_id, node = frozen_job(driver)
    call("sbatch", "-p", "urgent", "-w", node, "--mem=1", "-o", os.devnull, "--wrap", "true")
    wait_until_cut_off(job_id, "PREEMPTED")

    job_id, node = frozen_job(driver)
    os.kill(int((CLUSTER / f"{node}.power").read_text()), signal.SIGKILL)
    wait_until_cut_off(job_id, "NODE_FAIL")

    wait_for(lambda: call("squeue", "-h", "-t", "running"), PATIENCE)
    restart_the_controller()
    assert driver.poll() is None

    assert driver.wait(PATIENCE) == 0, log.read_text()
    wait_for(lambda: not call("squeue", "-h", "-t", "completing"))
    assert call("squeue", "-h") == ""
    assert list(WORK.glob("owners/*")) == []
    assert resumptions() >= 2

    difusion("bids", study, tmp_path / "local", "participant", *options).succeeded()
    images = list((tmp_path / "local").rglob("*.nii.gz"))
    assert len(images) == 2 * SCANS  # each series, and its noise map
    for image in images:
        twin = tmp_path / "out" / image.relative_to(tmp_path / "local")
        assert image.read_bytes() == twin.read_bytes(), image.name


def test_a_driver_waits_for_another_whose_locks_it_cannot_see(dwi, options, tmp_path):
    words = [*COMMAND, "denoise", *options, "--seed", 1, "-w", WORK, dwi]
    logs = [tmp_path / "first.log", tmp_path / "second.log"]
    first = launch(logs[0], *words, tmp_path / "first.nii")
    frozen = freeze_in_mid_training(first, WORK, lambda process: process.pid == first.pid)
    second = launch(logs[1], "srun", "--mem=4G", *words, tmp_path / "second.nii")
    wait_for(lambda: f"Waiting for process {first.pid} on login" in logs[1].read_text())
    frozen.resume()
    assert [first.wait(PATIENCE), second.wait(PATIENCE)] == [0, 0], logs[1].read_text()
    assert ["Training" in log.read_text() for log in logs] == [True, False]
    assert (tmp_path / "first.nii").read_bytes() == (tmp_path / "second.nii").read_bytes()

"""Against a real SLURM, which ``with_slurm.sh`` starts."""

import asyncio
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time

import pytest
from pydra.compose import python
from pydra.engine.submitter import Submitter

from pydra_difusion import DifusionError
from pydra_difusion.execution import Cluster, Resources, SlurmWorker, slurm_commands, submit
from tests.execution.freezing import STEPS, freeze_in_mid_training
from tests.helpers import ROOT, TINY, make_bids, start, toml, wait_for

pytestmark = pytest.mark.slurm

CLUSTER = """
[slurm]
poll_seconds = 1
max_jobs = 3
[slurm.gpu]
partition = "gpu"
cpus = 1
[slurm.cpu]
cpus = 1
"""
WORK = "work 'é' $x %j"


def call(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def accounted_jobs():
    header, *lines = call(
        "sacct", "-XP", "-S", "now-1days", "-o", "JobID,JobName,State,AllocTRES,Partition"
    ).splitlines()
    return [dict(zip(header.split("|"), line.split("|"), strict=True)) for line in lines]


def accounting_has_caught_up():
    """It lags the controller by seconds. `scontrol`, unlike `squeue`, obeys no test's filters."""
    known = re.findall(
        r"^JobId=(\d+) .*? JobState=(\w+)", call("scontrol", "-o", "show", "job"), re.M
    )
    return set(known) <= {(job["JobID"], job["State"].split()[0]) for job in accounted_jobs()}


class Accounts:
    """The jobs submitted since this object was made."""

    def __init__(self):
        wait_for(accounting_has_caught_up)
        self.old = {job["JobID"] for job in accounted_jobs()}

    def __call__(self):
        wait_for(accounting_has_caught_up)
        return [job for job in accounted_jobs() if job["JobID"] not in self.old]


def options(tmp_path, steps, tables=CLUSTER):
    config = toml(tmp_path / "cluster.toml", tables, **TINY | {"steps": steps})
    return [
        "--config",
        config,
        "--threads",
        1,
        "-w",
        tmp_path / WORK,
        "--worker",
        "slurm",
    ]


def training_job(tmp_path):
    """The id of the training job, once it is taking steps."""
    wait_for(lambda: "loss" in logs(tmp_path), 600)
    return call("squeue", "-h", "-n", "difusion-Train", "-t", "running", "-o", "%i").split()[0]


def logs(tmp_path):
    return "".join(log.read_text() for log in tmp_path.glob("work*/jobs/Train-*/job.log"))


def finish(process, seconds=600):
    err = process.communicate(timeout=seconds)[1]
    return process.returncode, err


def test_a_study_survives_a_kill_uses_the_gpu_for_training_only_and_repeats_from_the_cache(
    difusion, tmp_path
):
    study, accounts = make_bids(tmp_path / "bids", 2, directions=6), Accounts()
    one_trainer = '[slurm.tasks.Train]\nargs = ["--dependency=singleton"]\n'
    chosen = options(tmp_path, STEPS, f"{CLUSTER}{one_trainer}[evaluation]\nfolds = 2")
    words = ["bids", study, tmp_path / "out", "participant", "--evaluate", *chosen]
    driver = start(*words)
    trainer = freeze_in_mid_training(driver, tmp_path / WORK)
    job_id = trainer.environ()["SLURM_JOB_ID"]
    assert len(call("squeue", "-h", "-t", "pending,running").splitlines()) <= 3
    trainer.kill()
    status, err = finish(driver, 1200)
    assert status == 0, err
    assert logs(tmp_path).count("Resuming training") == 1

    jobs = accounts()
    assert [job["JobID"] for job in jobs if job["State"] != "COMPLETED"] == [job_id]
    assert {"difusion-Train", "difusion-MeasureArm"} <= {job["JobName"] for job in jobs}
    for job in jobs:
        wants = job["JobName"] in ("difusion-Train", "difusion-Sample", "difusion-MapUncertainty")
        assert ("gres/gpu=1" in job["AllocTRES"], job["Partition"] == "gpu") == (wants, wants), job

    accounts = Accounts()
    difusion(*words, "--force").succeeded()
    assert accounts() == []
    difusion("bids", study, tmp_path / "local", "participant", *chosen[:4]).succeeded()
    images = list((tmp_path / "local").glob("sub-*/dwi/*.nii.gz"))
    assert len(images) == 2
    for image in images:
        assert (
            image.read_bytes()
            == (tmp_path / "out" / image.relative_to(tmp_path / "local")).read_bytes()
        )


def test_a_cancelled_job_stays_cancelled(dwi, tmp_path):
    accounts = Accounts()
    driver = start("denoise", dwi, tmp_path / "out.nii", *options(tmp_path, 12_000))
    call("scancel", training_job(tmp_path))
    status, err = finish(driver)
    assert status == 1
    assert "was cancelled. Log: " in err
    assert [job["State"].split()[0] for job in accounts()] == ["COMPLETED", "CANCELLED"]


def test_ctrl_c_cancels_the_jobs(dwi, tmp_path):
    driver = start("denoise", dwi, tmp_path / "out.nii", *options(tmp_path, 12_000))
    training_job(tmp_path)
    driver.send_signal(signal.SIGINT)
    assert finish(driver)[0] == 130
    wait_for(lambda: not call("squeue", "-h"))


def test_bad_input_in_a_job_and_a_bad_partition_are_one_line(difusion, dwi, tmp_path):
    answer = difusion(
        "denoise",
        dwi,
        tmp_path / "out.nii",
        *options(tmp_path, 1, '[slurm.cpu]\npartition = "none"'),
    )
    assert (answer.status, answer.err.count("\n"), "partition" in answer.err) == (1, 1, True)
    dwi.write_bytes(dwi.read_bytes()[:-3000])
    difusion("denoise", dwi, tmp_path / "out.nii", *options(tmp_path, 1)).refused(dwi, "cut short")


def test_paper_sampling_is_split_and_merged(difusion, dwi, tmp_path):
    accounts = Accounts()
    difusion(
        "denoise", dwi, tmp_path / "out.nii", "--method", "paper", *options(tmp_path, 5)
    ).succeeded()
    names = [job["JobName"].removeprefix("difusion-") for job in accounts()]
    assert names == ["EstimateNoise", "Train", "SampleShard", "SampleShard", "MergeShards"]


def _chore(seconds: float = 0, megabytes: int = 0, divisor: int = 1) -> float:
    held = b"x" * (megabytes << 20)
    time.sleep(seconds)
    return (1 + len(held)) / divisor


Chore = python.define(_chore, name="Chore")


def worker(**resources):
    return SlurmWorker(cluster=Cluster(poll_seconds=1, cpu=Resources(cpus=1, **resources)))


def test_a_failing_job_shows_its_error_and_its_log(tmp_path):
    with pytest.raises(
        DifusionError, match="Chore failed: ZeroDivisionError: division by zero"
    ) as caught:
        submit(Chore(divisor=0), tmp_path, worker())
    with open(str(caught.value).partition("Log: ")[2]) as log:
        assert "Traceback" in log.read()


def test_running_out_of_memory_is_named(tmp_path):
    with pytest.raises(DifusionError, match=r"ran out of memory at 0\.3 GB"):
        submit(Chore(seconds=60, megabytes=600), tmp_path, worker(memory_gb=0.3))


def test_one_query_serves_all_jobs_under_pydras_own_submitter(tmp_path, monkeypatch):
    spy = tmp_path / "bin" / "squeue"
    spy.parent.mkdir()
    spy.write_text(
        f'#!/bin/sh\necho "$@" >> {tmp_path}/queries\nexec {shutil.which("squeue")} "$@"\n'
    )
    spy.chmod(0o755)
    monkeypatch.setenv("PATH", f"{spy.parent}:{os.environ['PATH']}")
    began = time.monotonic()
    with Submitter(cache_root=tmp_path / "work", worker=worker()) as submitter:
        assert submitter(Chore(seconds=2).split(divisor=[1, 2, 4, 8])).outputs.out == [
            1,
            0.5,
            0.25,
            0.125,
        ]
    queries = (tmp_path / "queries").read_text().splitlines()
    assert queries[0].split()[-1].count(",") == 3
    assert len(queries) <= time.monotonic() - began


def test_filters_in_the_users_shell_hide_no_job_and_memory_can_be_asked_by_the_cpu(
    tmp_path, monkeypatch
):
    for name in ("SQUEUE_PARTITION", "SCANCEL_PARTITION", "SQUEUE_ACCOUNT"):
        monkeypatch.setenv(name, "gpu")
    monkeypatch.setenv("SQUEUE_STATES", "PENDING")
    accounts = Accounts()
    assert submit(Chore(seconds=8), tmp_path, worker(args=["--mem-per-cpu=700M"])).out == 1
    (job,) = accounts()
    assert (job["State"], "mem=700M" in job["AllocTRES"]) == ("COMPLETED", True)


def test_a_job_is_followed_on_the_cluster_that_it_was_sent_to(tmp_path):
    with pytest.raises(DifusionError, match="ZeroDivisionError"):
        submit(Chore(divisor=0), tmp_path, worker(args=["--clusters=difusion"]))
    job = slurm_commands.sbatch(["-M", "difusion", "--hold", "--mem=1", "/usr/bin/ldd"])
    assert slurm_commands.find_queued(["-M", "difusion", "/usr/bin/ldd"]) == job
    assert slurm_commands.squeue([job])[job] == ("PENDING", 0, "JobHeldUser")
    slurm_commands.scancel([job])
    assert (job.cluster, slurm_commands.squeue([job])[job].state) == ("difusion", "CANCELLED")


def test_a_limit_on_submitted_jobs_is_waited_out(tmp_path, caplog):
    call("sacctmgr", "-i", "modify", "qos", "normal", "set", "MaxSubmitJobsPerUser=1")
    try:
        wait_for(lambda: "MaxSubmitJobsPU=1(" in call("scontrol", "show", "assoc_mgr"))
        assert submit(Chore().split(divisor=[1, 2]), tmp_path, worker()).out == [1, 0.5]
    finally:
        call("sacctmgr", "-i", "modify", "qos", "normal", "set", "MaxSubmitJobsPerUser=-1")
    assert "QOSMaxSubmitJobPerUserLimit" in caplog.text


@pytest.mark.skipif(bool(shutil.which("nvidia-smi")), reason="there may be a real GPU")
def test_a_job_that_cannot_use_its_gpu_fails_with_the_cause(difusion, dwi, tmp_path, monkeypatch):
    monkeypatch.setenv("SHOW_PRETEND_GPU", "yes")
    answer = difusion("denoise", dwi, tmp_path / "out.nii", *options(tmp_path, 1))
    assert (answer.status, answer.err.count("\n")) == (1, 1)
    assert all(words in answer.err for words in ("was given a GPU", "torch 2", "device cpu"))


def test_ctrl_c_inside_an_event_loop_cancels_the_jobs(tmp_path):
    def interrupt():
        wait_for(lambda: call("squeue", "-h", "-t", "running"))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    async def cell():
        threading.Thread(target=interrupt).start()
        with pytest.raises(KeyboardInterrupt):
            submit(Chore(seconds=600), tmp_path, worker())

    asyncio.run(cell())
    wait_for(lambda: not call("squeue", "-h"))


@pytest.mark.slow
def test_requeues_resume_and_are_bounded(dwi, tmp_path):
    tables = CLUSTER.replace("max_jobs", "max_requeues = 1\nmax_jobs")
    driver = start("denoise", dwi, tmp_path / "out.nii", *options(tmp_path, 12_000, tables))
    job_id = training_job(tmp_path)
    wait_for(lambda: list(tmp_path.glob("work*/checkpoints/*/step-*")), 600)

    def requeue():
        call("scontrol", "requeue", job_id)
        wait_for(lambda: call("squeue", "-h", "-j", job_id, "-o", "%T").strip() == "PENDING")

    requeue()
    wait_for(lambda: "Resuming training" in logs(tmp_path), 300)
    requeue()
    status, err = finish(driver)
    assert status == 1
    assert "requeued more often" in err


@pytest.mark.slow
def test_training_goes_on_past_a_time_limit_and_another_task_names_it(dwi, tmp_path):
    accounts, tables = Accounts(), CLUSTER + "[slurm.tasks.Train]\nminutes = 1"
    driver = start(
        "denoise",
        dwi,
        tmp_path / "out.nii",
        *options(tmp_path, 14_000, tables.replace("max_jobs", "max_requeues = 9\nmax_jobs")),
    )
    with pytest.raises(DifusionError, match="ran out of time at 1 min"):
        submit(Chore(seconds=600), tmp_path / "other", worker(minutes=1))
    status, err = finish(driver, 1200)
    assert status == 0, err
    assert "TIMEOUT" in [job["State"] for job in accounts() if job["JobName"] == "difusion-Train"]
    assert "Resuming training" in logs(tmp_path)
    assert json.loads((tmp_path / "out.json").read_text())["settings"]["steps"] == 14_000


def test_the_cluster_recipe_finds_its_settings_when_it_is_a_job_itself(tmp_path):
    folders = make_bids(tmp_path / "bids", 1), tmp_path / "out", tmp_path / "work"
    environment = os.environ | {"PATH": f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"}
    recipe = [ROOT / "workflows/slurm_study.sh", *folders, "--preset", "fast", "--threads", "1"]
    sbatch = ["sbatch", "--wait", "--mem-per-cpu=2G", "--output=log"]
    status = subprocess.run([*sbatch, *recipe], env=environment, cwd=tmp_path).returncode
    assert status == 0, (tmp_path / "log").read_text()
    assert "sub-01_dwi" in (tmp_path / "out/reports/group.tsv").read_text()

"""SLURM's moods, and hours of them, on a stand-in. `test_slurm` has what the real one can show."""

import asyncio
import logging
import signal
import threading

import pytest
from pydra.compose import python, workflow

from pydra_difusion import DifusionError
from pydra_difusion.execution import Cluster, SlurmWorker, submit
from pydra_difusion.execution.slurm_commands import _signal
from pydra_difusion.execution.submitting import submit_each
from tests.execution.standin import StandIn

NO_ACCOUNTING = "Slurm accounting storage is disabled"
TIMED_OUT = "error: Socket timed out on send/recv operation"
QUEUE_IS_FULL = "sbatch: error: QOSMaxSubmitJobPerUserLimit\nJob violates accounting/QOS policy"


def _double(number: int) -> int:
    return 2 * number


Double = python.define(_double, name="Double")


@pytest.fixture
def slurm(monkeypatch):
    return StandIn(monkeypatch)


@pytest.fixture
def run(slurm, tmp_path):
    def run(**settings):
        return submit(Double(number=4), tmp_path, SlurmWorker(cluster=Cluster(**settings))).out

    return run


def alerts(caplog):
    return " ".join(r.getMessage() for r in caplog.records if r.levelno == logging.WARNING)


@pytest.mark.parametrize("cause", ["the user's shell", "another cluster", "something else"])
def test_a_job_that_squeue_would_not_show_is_waited_for(slurm, run, monkeypatch, caplog, cause):
    slurm.seconds = 3600
    if cause == "the user's shell":
        monkeypatch.setenv("SQUEUE_PARTITION", "other")
    slurm.cluster = "far" if cause == "another cluster" else None
    slurm.hidden = cause == "something else"
    assert (run(), slurm.states()) == (8, ["COMPLETED"])
    assert ("sacct still reports it as RUNNING" in alerts(caplog)) == slurm.hidden


def test_a_job_that_is_lost_to_sight_is_cancelled(slurm, run):
    slurm.seconds, slurm.hidden, slurm.failing["sacct"] = 3600, True, lambda _: NO_ACCOUNTING
    with pytest.raises(DifusionError, match="ended as UNKNOWN"):
        run(max_requeues=1)
    assert slurm.states() == ["CANCELLED"] * 2


@pytest.mark.parametrize("memory", [300, 0])
def test_without_accounting_a_job_is_repeated_and_a_late_result_is_taken(slurm, run, memory):
    slurm.failing["sacct"] = lambda _: NO_ACCOUNTING
    slurm.endings, slurm.result_lag, slurm.memory = ["NODE_FAIL"], 45, memory
    assert (run(), slurm.states()) == (8, ["NODE_FAIL", "COMPLETED"])


def test_accounting_that_is_down_for_a_while_still_tells_the_ending(slurm, run):
    slurm.endings, slurm.memory = ["CANCELLED"], 0
    slurm.failing["sacct"] = lambda _: slurm.now < 300 and "Connection refused"
    with pytest.raises(DifusionError, match="was cancelled"):
        run()
    assert len(slurm.jobs) == 1


@pytest.mark.parametrize("refusal", [QUEUE_IS_FULL, TIMED_OUT])
def test_a_passing_refusal_is_waited_out(slurm, run, caplog, refusal):
    slurm.failing["sbatch"] = lambda _: slurm.now < 3600 and refusal
    assert (run(), len(slurm.jobs)) == (8, 1)
    assert slurm.calls["sbatch"] < 25
    assert "is not accepting jobs now" in alerts(caplog)


def test_a_job_that_was_taken_despite_a_timeout_is_not_sent_twice(slurm, run):
    slurm.failing["sbatch"] = lambda words: slurm.sbatch(words) and TIMED_OUT
    assert (run(), len(slurm.jobs)) == (8, 1)


def test_a_lasting_refusal_is_not_tried_again(slurm, run):
    slurm.failing["sbatch"] = lambda _: QUEUE_IS_FULL.replace("SubmitJobPerUser", "WallDuration")
    with pytest.raises(DifusionError, match=r"refused a job: .*QOSMaxWallDuration"):
        run()
    assert slurm.calls["sbatch"] == 1


@pytest.mark.parametrize("broken", [["sbatch"], ["squeue", "sacct"]])
def test_an_endless_outage_is_told_and_ends_the_whole_study(slurm, tmp_path, caplog, broken):
    slurm.seconds, slurm.failing = 10**6, dict.fromkeys(broken, lambda _: TIMED_OUT)
    worker = SlurmWorker(cluster=Cluster(max_jobs=2))
    failures = submit_each(5, lambda n: Double(number=n), print, tmp_path, worker)
    assert ["for two hours: error: Socket" in str(error) for error in failures.values()] == [
        True
    ] * 5
    assert slurm.now < 2.1 * 3600
    assert "tried again" in alerts(caplog)
    assert set(slurm.states()) <= {"CANCELLED"}


def test_a_result_is_taken_while_slurm_does_not_answer(slurm, run):
    slurm.failing = dict.fromkeys(["squeue", "sacct"], lambda _: TIMED_OUT)
    assert run() == 8


@pytest.mark.parametrize("poll_seconds", [30, 600])
def test_poll_seconds_limits_the_queries_however_often_jobs_end(slurm, tmp_path, poll_seconds):
    slurm.seconds, worker = 3, SlurmWorker(cluster=Cluster(max_jobs=2, poll_seconds=poll_seconds))
    assert submit_each(40, lambda n: Double(number=n), lambda *_: None, tmp_path, worker) == {}
    assert slurm.calls["squeue"] <= 12 + slurm.now / poll_seconds
    assert slurm.calls["sacct"] <= (slurm.calls["squeue"] if poll_seconds > slurm.memory else 0)


def test_ctrl_c_inside_an_event_loop_stops_the_call_and_cancels_its_jobs(slurm, run):
    def interrupt(_):
        del slurm.failing["squeue"]
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    slurm.seconds, slurm.failing["squeue"] = 10**7, interrupt

    async def cell():
        with pytest.raises(KeyboardInterrupt):
            run()
        await asyncio.sleep(0)  # the notebook's own loop goes on
        return slurm.states()

    assert asyncio.run(cell()) == ["CANCELLED"]


def _two_jobs(number: int) -> list[int]:
    return workflow.add(Double().split(number=[number, number + 100])).out


def test_ctrl_c_ends_a_study_whose_present_run_has_a_failed_job(slurm, tmp_path):
    def interrupt_the_second_job(_):
        if len(slurm.jobs) == 2:
            del slurm.failing["squeue"]
            raise KeyboardInterrupt

    slurm.endings = ["CANCELLED"]
    slurm.failing["squeue"] = interrupt_the_second_job
    two_jobs = workflow.define(_two_jobs, name="TwoJobs")
    worker = SlurmWorker(cluster=Cluster(max_jobs=1))
    with pytest.raises(KeyboardInterrupt):
        submit_each(3, lambda n: two_jobs(number=n), print, tmp_path, worker)
    assert slurm.states() == ["CANCELLED"] * 2


@pytest.mark.parametrize(
    ("code", "number"), [("0:9", 9), ("137:0", 9), ("1:0", 0), ("9", 9), ("35072", 9), ("256", 0)]
)
def test_the_signal_is_read_from_either_form_of_exit_code(code, number):
    assert _signal(code) == number

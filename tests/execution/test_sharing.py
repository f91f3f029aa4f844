"""One cache used by several hosts and users, and on a disk that fills."""

import errno
import fcntl
import os
import socket
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from fileformats.generic import File
from pydra.compose import python, workflow
from pydra.engine import job as pydra_job

from pydra_difusion.execution import cache, submit
from pydra_difusion.method.training.checkpoint import Checkpoints

GROUP = 54321


@pytest.fixture(params=["local to each host", "unsupported"])
def taken_elsewhere(request, tmp_path, monkeypatch):
    """Leaves a lease as job 7 on another host took it so many seconds ago, with no lock to see."""

    def flock(*_):
        if request.param == "unsupported":
            raise OSError(errno.ENOSYS, "Function not implemented")

    def take(silence):
        with monkeypatch.context() as there:
            there.setattr(socket, "gethostname", lambda: "node-2")
            there.setenv("SLURM_JOB_ID", "7")
            theirs = cache.cache_lease(tmp_path, "job.run")
            assert theirs.try_acquire()
        theirs.release()  # which leaves a record that is another host's
        os.utime(theirs.record, (time.time() - silence,) * 2)
        return cache.cache_lease(tmp_path, "job.run")

    monkeypatch.setattr(fcntl, "flock", flock)
    return take


@pytest.mark.parametrize(
    ("silence", "slurm_says", "free"),
    [
        (0, False, False),
        (60, None, False),
        (60, False, True),
        (900, True, False),
        (900, None, True),
    ],
)
def test_another_hosts_lease_stands_until_it_is_known_to_be_dead(
    taken_elsewhere, monkeypatch, silence, slurm_says, free
):
    monkeypatch.setattr(cache, "is_on_a_node", lambda *_: slurm_says)
    lease = taken_elsewhere(silence)
    assert str(lease.owner()) == "SLURM job 7 on node-2"
    with lease.if_free() as taken:
        assert taken == free


def test_a_requeued_job_takes_over_from_its_earlier_start(taken_elsewhere, monkeypatch):
    lease = taken_elsewhere(0)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert not lease.try_acquire()
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    with lease.if_free() as taken:
        assert taken


def _write(text: str) -> File:
    Path("text").write_text(text)
    return Path("text").absolute()


def _pass_on(text: str, call: int) -> File:
    return workflow.add(Write(text=text)).out


Write = python.define(_write, name="Write")
PassOn = workflow.define(_pass_on, name="PassOn")


@contextmanager
def as_user(number):
    groups, umask = os.getgroups(), os.umask(0o022)
    os.setgroups([GROUP])
    os.setegid(number)
    os.seteuid(number)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups(groups)
        os.umask(umask)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as two users")
def test_a_second_user_of_a_groups_folder_reuses_mends_resumes_and_prunes(
    difusion, tmp_path, monkeypatch
):
    submit(PassOn(text="a", call=0), tmp_path)  # imports what the two users could not read
    difusion("cache", tmp_path, "prune").succeeded()
    with tempfile.TemporaryDirectory() as folder:
        os.chown(work := Path(folder), 0, GROUP)
        work.chmod(0o775)
        monkeypatch.chdir(work)
        checkpoints = Checkpoints(work / "checkpoints" / ("a" * 24))
        with as_user(1001):
            first, killed = (submit(Write(text=text), work).out.fspath for text in "ab")
            checkpoints.save(1, {"losses": np.zeros(1)})
            (killed.parent / "_result.pklz").unlink()
            killed.parent.chmod(0o755)
        with as_user(1002):
            assert submit(PassOn(text="a", call=1), work).out.fspath.samefile(first)
            assert submit(Write(text="b"), work).out.fspath.stat().st_uid == 1002
            checkpoints.save(2, {"losses": np.zeros(2)})
            difusion("cache", work, "prune", "--checkpoints").succeeded()
        assert (first.exists(), checkpoints.latest()) == (False, None)


def test_a_full_disk_leaves_the_caller_in_its_own_folder(tmp_path, monkeypatch):
    save = pydra_job.save

    def save_all_but_results(folder, result=None, **others):
        if result:
            raise OSError(errno.ENOSPC, "No space left on device")
        save(folder, **others)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pydra_job, "save", save_all_but_results)
    with pytest.raises(OSError, match="No space"):
        submit(Write(text="a"), "work")
    assert Path.cwd() == tmp_path

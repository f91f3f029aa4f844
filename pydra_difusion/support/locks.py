"""The one lock, for caches, outputs and studies that several hosts and users share.

A lease is a kernel lock and a record of its owner. Either alone would mislead: on some file
systems ``flock`` is not seen from other hosts, and a record outlives an owner that is killed. So
a record stands while its lock is held, or, if it names another host, while its owner keeps it
fresh or SLURM says that its job is running.
"""

import asyncio
import errno
import fcntl
import json
import math
import os
import socket
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

import attrs

from pydra_difusion.support.files import fingerprint, make_folder, share
from pydra_difusion.support.messages import log

_HEARTBEAT = 10  # seconds between an owner's touches of its records
_ASK_SLURM_AFTER = 30  # seconds without a heartbeat
_PRESUME_DEAD_AFTER = 120
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)

#: Whether a start of a SLURM job, by its number and restarts, is running; None if nobody knows.
JobProbe = Callable[[str, int], bool | None]


class Owner(NamedTuple):
    """A process that holds a lease, with its SLURM job and how often that was restarted."""

    host: str = ""
    pid: int = 0
    job: str | None = None
    restarts: int = 0
    since: float = 0
    lock: int = 0  # the inode of the lock file that it holds

    @classmethod
    def this_process(cls) -> Self:
        """Describe the calling process."""
        restarts = int(os.environ.get("SLURM_RESTART_COUNT", 0))
        return cls(
            socket.gethostname(), os.getpid(), os.getenv("SLURM_JOB_ID"), restarts, time.time()
        )

    def __str__(self) -> str:
        who = f"SLURM job {self.job}" if self.job else f"process {self.pid}"
        return f"{who} on {self.host}" if self.host else "an unknown process"


@attrs.define(eq=False)
class Lease:
    """An exclusive lock. Only with `is_running` can it tell a suspended job from a dead one."""

    lock: Path
    record: Path
    is_running: JobProbe | None = None
    _descriptor: int | None = None
    _asked_at: float = -math.inf

    @classmethod
    def on(cls, path: Path, is_running: JobProbe | None = None) -> Self:
        """The lease on a file, which need not exist. Its own two files lie hidden beside that."""
        name = f".difusion-{fingerprint(path.name)[:12]}"
        return cls(path.parent / f"{name}.lock", path.parent / f"{name}.owner", is_running)

    def owner(self) -> Owner | None:
        """Return the owner in the record, dead or alive."""
        try:
            return Owner(**json.loads(self.record.read_bytes()))
        except FileNotFoundError:
            return None
        except (OSError, ValueError, TypeError):  # it may be half written
            return Owner()

    def try_acquire(self) -> bool:
        """Take the lease, unless someone who is alive has it."""
        try:
            has_flock = self._take_lock()
        except BlockingIOError:
            return False
        try:
            owner = self.owner()
            if owner and self._is_dead(owner, has_flock) and self.owner() == owner:
                self.record.unlink(missing_ok=True)
            self._write_record()
        except BaseException as error:
            self._drop_lock()
            if isinstance(error, FileExistsError):
                return False
            raise
        _HELD.add(self)
        _start_heartbeat()
        return True

    def release(self) -> None:
        """Give the lease up, and leave no file behind."""
        _HELD.discard(self)
        owner = self.owner()
        if owner and (owner.host, owner.pid) == (socket.gethostname(), os.getpid()):
            self.record.unlink(missing_ok=True)
        self._drop_lock()

    def forget_job(self, job_id: str) -> None:
        """Remove the record of a SLURM job that is known to have ended."""
        if (owner := self.owner()) and owner.job == job_id:
            self.record.unlink(missing_ok=True)

    @contextmanager
    def if_free(self, even_if_full: bool = False) -> Iterator[bool]:
        """Hold the lease if it can be had at once. Yields whether it was.

        With `even_if_full`, which is for freeing space, a full disk is no error if nobody holds it.
        """
        try:
            free = taken = self.try_acquire()
        except OSError as error:
            if not even_if_full or error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            free = self.owner() is None
            taken = False
        try:
            yield free
        finally:
            if taken:
                self.release()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Wait for the lease, and hold it."""
        for delay in self._delays():
            time.sleep(delay)
        try:
            yield
        finally:
            self.release()

    @asynccontextmanager
    async def awaited(self) -> AsyncIterator[None]:
        """`held`, without blocking the other jobs."""
        for delay in self._delays():
            await asyncio.sleep(delay)
        try:
            yield
        finally:
            self.release()

    def _delays(self) -> Iterator[float]:
        """Try to acquire the lease, and yield the seconds to sleep after each failure."""
        for delay in (0.1, 0.2, 0.4, 0.8, 1.6):
            if self.try_acquire():
                return
            yield delay
        log.info("Waiting for %s, which is doing the same work", self.owner() or Owner())
        while not self.try_acquire():
            yield 2

    def _take_lock(self) -> bool:
        """Open and lock the lock file. False where the file system has no locks."""
        while True:
            make_folder(self.lock.parent)
            self._descriptor = descriptor = os.open(self.lock, os.O_RDWR | os.O_CREAT, 0o666)
            share(self.lock)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if os.path.samestat(os.fstat(descriptor), self.lock.stat()):
                    return True
            except OSError as error:
                if error.errno in _NO_FLOCK:
                    return False
                if error.errno not in (errno.ENOENT, errno.ESTALE):
                    os.close(descriptor)
                    raise
            os.close(descriptor)  # its last holder removed it between our opening and our locking

    def _drop_lock(self) -> None:
        if self._descriptor is not None:
            if not self.record.exists():
                with suppress(OSError):
                    self.lock.unlink()
            os.close(self._descriptor)
            self._descriptor = None

    def _write_record(self) -> None:
        make_folder(self.record.parent)
        stream = self.record.open("x")
        try:
            with stream:
                json.dump(Owner.this_process()._replace(lock=self._inode())._asdict(), stream)
        except BaseException as error:
            self.record.unlink()
            if isinstance(error, OSError):
                error.filename = str(self.record.parent)  # a failed write names no file
            raise
        share(self.record)

    def _is_dead(self, owner: Owner, has_flock: bool) -> bool:
        me = Owner.this_process()
        if has_flock and (owner.host, owner.lock) == (me.host, self._inode()):
            return True
        if owner.job and owner.job == me.job and owner.restarts < me.restarts:
            return True
        age = self._heartbeat_age()
        if owner.job and self.is_running and age > _ASK_SLURM_AFTER:
            if time.monotonic() - self._asked_at < _ASK_SLURM_AFTER:
                return False
            self._asked_at = time.monotonic()
            if (alive := self.is_running(owner.job, owner.restarts)) is not None:
                return not alive
        return age > _PRESUME_DEAD_AFTER

    def _inode(self) -> int:
        assert self._descriptor is not None
        return os.fstat(self._descriptor).st_ino

    def _heartbeat_age(self) -> float:
        """Seconds since the record was touched, by the file system's clock and not this host's."""
        assert self._descriptor is not None
        os.utime(self._descriptor)
        try:
            with self.record.open("rb") as stream:  # NFS looks afresh only at a file that is opened
                touched = os.fstat(stream.fileno()).st_mtime
        except OSError:
            return 0
        return os.fstat(self._descriptor).st_mtime - touched


_HELD: set[Lease] = set()


def release_all() -> None:
    """Release every lease, in a process that is about to exit without unwinding."""
    for lease in list(_HELD):
        lease.release()


def _start_heartbeat() -> None:
    def beat() -> None:
        while True:
            time.sleep(_HEARTBEAT)
            for lease in list(_HELD):
                with suppress(OSError):
                    os.utime(lease.record)

    if all(thread.name != __name__ for thread in threading.enumerate()):
        threading.Thread(target=beat, name=__name__, daemon=True).start()

"""The processors and memory that this process may use, and the threads that use them."""

import ctypes
import importlib
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TypeVar

import attrs
import psutil
from threadpoolctl import threadpool_limits

from pydra_difusion.support.errors import DifusionError, refusal

try:
    import resource
except ModuleNotFoundError:  # Windows, which also lacks the file locks that a run needs
    raise DifusionError(
        "pydra-difusion does not run on Windows itself. Install it in WSL 2, the Windows Subsystem "
        "for Linux."
    ) from None

_CGROUP = Path("/sys/fs/cgroup")
_SMALL_PROCESS = 2**30  # bytes
_IN_CACHE = 2**17  # values
#: Set inside `importing`. Listing the libraries while another thread loads one can deadlock.
_LOADING_LIBRARIES = threading.Event()

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_budget(requested: int | None = None) -> int:
    """`requested`, or else the least that affinity, a cgroup, SLURM, OpenMP and MRtrix allow."""
    if requested:
        return requested
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS", "MRTRIX_NTHREADS"):
        with suppress(KeyError, ValueError):
            limits.append(int(os.environ[name]))
    for folder in _cgroups("cpu"):
        quota = _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return max(1, min(limits))


@contextmanager
def limited_threads(requested: int | None) -> Iterator[int]:
    """Hold the BLAS and OpenMP libraries that are loaded by now to the budget."""
    threads = thread_budget(requested)
    with nullcontext() if _LOADING_LIBRARIES.is_set() else threadpool_limits(threads):
        yield threads


@contextmanager
def importing(module: str, threads: int | None) -> Iterator[None]:
    """Import a large module during the block, in which BLAS has one thread, or else before it."""
    with limited_threads(1), ThreadPoolExecutor(1) as pool:
        _LOADING_LIBRARIES.set()
        imported = pool.submit(importlib.import_module, module)
        imported.add_done_callback(lambda _: _LOADING_LIBRARIES.clear())
        if thread_budget(threads) == 1:
            imported.result()
        yield
        imported.result()


@attrs.frozen
class Workers:
    """`count` threads. Without a `pool`, the caller's own does the work.

    Giving each a slice or a volume is faster than sharing each operation among them, since an image
    stays in one core's cache, and the threads seldom meet.
    """

    pool: Executor | None = None
    count: int = 1
    #: One more thread, which alone runs a network on a GPU for them. Each thread that did so would
    #: plan its own convolutions, and take its own share of the card's memory.
    gpu_feeder: Executor | None = None

    @property
    def for_network(self) -> "Workers":
        """Those that may divide a network's batch between them: on a GPU, the caller alone."""
        return Workers() if self.gpu_feeder else self

    def run_network(self, work: Callable[..., Result], *arguments: object) -> Result:
        """Call `work`, which runs a network: on a GPU in its turn, and else at once."""
        if self.gpu_feeder is None:
            return work(*arguments)
        return self.gpu_feeder.submit(work, *arguments).result()

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """As the builtin `map`: in order, and lazy, so that few results wait in memory."""
        if self.pool is None:
            yield from map(work, items)
            return
        started = deque[Future[Result]]()
        for item in items:
            started.append(self.pool.submit(work, item))
            if len(started) > self.count:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()

    def at_once(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """`map` for up to `count` brief jobs. The caller does the first: waking takes long."""
        first, *others = items
        if self.pool is None:
            return list(map(work, (first, *others)))
        started = [self.pool.submit(work, item) for item in others]
        return [work(first), *(each.result() for each in started)]


@contextmanager
def working(count: int, prepare: Callable[[], object] | None = None) -> Iterator[Workers]:
    """`count` workers, each of which begins by calling `prepare`."""
    if count == 1:
        yield Workers()
        return
    with ThreadPoolExecutor(count, initializer=prepare) as pool:
        yield Workers(pool, count)


def available_memory() -> int:
    """Bytes that can still be taken, given the machine, a cgroup, SLURM and ``ulimit -v``."""
    used = psutil.Process().memory_info()
    limits = [psutil.virtual_memory().available]
    for folder in _cgroups("memory"):
        limits += [n - used.rss for n in _numbers(folder, "memory.max", "memory.limit_in_bytes")]
    if megabytes := _slurm_megabytes():
        limits.append(megabytes * 2**20 - used.rss)
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(address_space - used.vms)
    return max(0, min(limits))


def require_memory(source: object, needed: float) -> None:
    """Refuse a job that would be killed for want of memory."""
    if needed > (available := available_memory()):
        cause = f"needs about {needed / 1e9:.1f} GB of memory and {available / 1e9:.1f} GB is free"
        raise refusal(source, cause, "Give the job more memory, or crop the image")


def format_bytes(size: float) -> str:
    """A number of bytes, as people say it."""
    for unit in ("kB", "MB", "GB", "TB"):
        if (size := size / 1000) < 1000 or unit == "TB":
            break
    return f"{size:.1f} {unit}"


def _slurm_megabytes() -> int:
    """The memory of this SLURM job, however it was asked for; 0 if there is no limit."""
    with suppress(KeyError, ValueError):
        return int(os.environ["SLURM_MEM_PER_NODE"])
    for unit in ("CPU", "GPU"):
        with suppress(KeyError, ValueError):
            each = int(os.environ[f"SLURM_MEM_PER_{unit}"])
            return each * int(os.environ[f"SLURM_{unit}S_ON_NODE"])
    return 0


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroup folders and their ancestors, under either version."""
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                root, inner = _CGROUP / (controllers and controller), Path(place.lstrip("/"))
                yield from (root / folder for folder in (inner, *inner.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    words: list[str] = []
    for name in names:
        with suppress(OSError):
            words += (folder / name).read_text().split()
    return [int(word) for word in words if word.isdigit()]


def in_cache(shape: tuple[int, ...]) -> list[slice]:
    """Runs along the first axis of an array that stay in the cache while they are worked on."""
    count = max(1, _IN_CACHE // math.prod(shape[1:]))
    return [slice(first, first + count) for first in range(0, shape[0], count)]


def release_free_memory() -> None:
    """Give the system back the gaps that one stage leaves in the heap, which the next may not fit.

    This changes no setting, so it is safe in any process. A small one keeps its gaps, since getting
    the pages back takes time.
    """
    if psutil.Process().memory_info().rss < _SMALL_PROCESS:
        return
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)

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
from contextvars import copy_context
from pathlib import Path
from typing import TypeVar

import attrs
import psutil
from threadpoolctl import threadpool_limits

from pydra_difusion.support.errors import DifusionError, InputError

try:
    import resource
except ModuleNotFoundError:  # Windows, which also lacks the file locks that a run needs
    raise DifusionError(
        "pydra-difusion does not run on Windows itself. Install it in WSL 2, the Windows Subsystem "
        "for Linux."
    ) from None

_CGROUP = Path("/sys/fs/cgroup")
_SMALL_PROCESS = 2**30  # bytes
_IN_CACHE = 2**19  # values. Smaller chunks leave many threads waiting for the interpreter.
#: Set inside `importing`. Listing the libraries while another thread loads one can deadlock.
_LOADING_LIBRARIES = threading.Event()

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_budget(requested: int | None = None) -> int:
    """Return `requested`, else the least that affinity, cgroup, SLURM, OpenMP and MRtrix allow."""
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
    """Limit the BLAS and OpenMP libraries that are already loaded to the thread budget."""
    threads = thread_budget(requested)
    with nullcontext() if _LOADING_LIBRARIES.is_set() else threadpool_limits(threads):
        yield threads


@contextmanager
def importing(module: str, threads: int | None) -> Iterator[None]:
    """Import a large module in the background of the block, or before it with one thread.

    BLAS has one thread in the block.
    """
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
    """A pool of `count` threads. Without a `pool`, the calling thread does the work.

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
        """The workers that may split a network's batch: on a GPU, only the calling thread."""
        return Workers() if self.gpu_feeder else self

    def run_network(self, work: Callable[..., Result], *arguments: object) -> Result:
        """Call `work`, which runs a network, in the GPU's thread if there is one."""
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

    def run(self, work: Callable[[Item], object], items: Iterable[Item]) -> None:
        """Call `work` on each of the `items`, for what it does."""
        deque(self.map(work, items), maxlen=0)

    def at_once(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Map up to `count` brief jobs. The caller runs the first, as waking a thread is slow."""
        if self.pool is None:
            return list(map(work, items))
        first, *others = items
        started = [self.pool.submit(work, item) for item in others]
        return [work(first), *(each.result() for each in started)]


@contextmanager
def working(count: int, prepare: Callable[[], object] | None = None) -> Iterator[Workers]:
    """Start `count` threads, each of which first calls `prepare`."""
    if count == 1:
        yield Workers()
        return
    with ThreadPoolExecutor(count, initializer=prepare) as pool:
        yield Workers(pool, count)


@contextmanager
def numpy_workers(threads: int | None) -> Iterator[Workers]:
    """As many workers as the thread budget allows, each with one thread of BLAS."""
    with limited_threads(1), working(thread_budget(threads)) as workers:
        yield workers


@contextmanager
def in_background() -> Iterator[Callable[..., None]]:
    """Yield a function that waits for its last call to end, and starts another in a thread."""
    started: list[Future[object]] = []

    def start(work: Callable[..., object], *arguments: object) -> None:
        while started:
            started.pop().result()
        started.append(pool.submit(copy_context().run, work, *arguments))

    with ThreadPoolExecutor(1) as pool:
        yield start
    for future in started:
        future.result()


def available_memory() -> int:
    """Return the bytes still available, given the machine, a cgroup, SLURM and ``ulimit -v``."""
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
        raise InputError(source, cause, "Give the job more memory, or crop the image")


def format_bytes(size: float) -> str:
    """Format a number of bytes in kB, MB, GB or TB."""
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
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                root = _CGROUP / (controllers and controller)
                inner = Path(group.lstrip("/"))
                yield from (root / folder for folder in (inner, *inner.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    words: list[str] = []
    for name in names:
        with suppress(OSError):
            words += (folder / name).read_text().split()
    return [int(word) for word in words if word.isdigit()]


def in_cache(shape: tuple[int, ...]) -> list[slice]:
    """Split the first axis of an array into chunks that fit in the processor's cache."""
    count = max(1, _IN_CACHE // math.prod(shape[1:]))
    return [slice(first, first + count) for first in range(0, shape[0], count)]


def release_free_memory() -> None:
    """Return to the system the gaps that a stage leaves in the heap, which the next may not reuse.

    This changes no setting, so it is safe in any process. A small one keeps its gaps, since getting
    the pages back takes time.
    """
    if psutil.Process().memory_info().rss < _SMALL_PROCESS:
        return
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)

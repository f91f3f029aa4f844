"""The process's home, threads and heap. Importing changes nothing."""

import atexit
import ctypes
import gc
import os
import shutil
import sys
import tempfile
from contextlib import suppress

#: An idle thread spins before it sleeps, by default for milliseconds. On shared cores that starves
#: the very thread that it waits for. These spans still bridge the gap between two operations.
_SHORT_SPINS = {"GOMP_SPINCOUNT": "2000", "KMP_BLOCKTIME": "0", "OPENBLAS_THREAD_TIMEOUT": "16"}
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # of glibc's mallopt
_HEAPS = 2


def tune_own_process() -> None:
    """For a process that is ours alone, the command's or a job's, before NumPy and torch load.

    What the user has set is left alone.
    """
    if os.path.expanduser("~") == "~":  # Pydra and DIPY cannot be imported without a home
        os.environ["HOME"] = home = tempfile.mkdtemp(prefix="difusion-home-")
        atexit.register(shutil.rmtree, home, ignore_errors=True)
    if "OMP_WAIT_POLICY" not in os.environ:
        for name, value in _SHORT_SPINS.items():
            os.environ.setdefault(name, value)
    # Loading torch makes a million lasting objects, which the collector would walk again and again.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    sys.setswitchinterval(1e-4)  # a thread that imports would else keep the others waiting
    # A network's layers would else each get fresh pages from the system, and give them back.
    # Larger arrays, like the slices of hundreds of volumes, would leave large gaps in the heap.
    with suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 16 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
        # What a thread frees in a heap of its own stays in its core's cache. But each heap keeps
        # its gaps from the others, and each more than these cost 70 MB on a large scan.
        mallopt(_M_ARENA_MAX, _HEAPS)

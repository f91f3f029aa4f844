"""A large array that waits in a temporary file, and so takes next to no memory of the process."""

import math
import mmap
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from numpy.typing import DTypeLike

_MAX_IN_MEMORY = 2**28  # bytes


class Scratch:
    """A small one stays in memory, as does one for which the temporary folder has no room."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        self._file = _mapped_file(size) if size > _MAX_IN_MEMORY else None
        self._array = np.ndarray(shape, dtype, self._file)

    @contextmanager
    def opened(self) -> Iterator[np.ndarray]:
        """The array. The pages that are touched go back to the system's cache afterwards."""
        yield self._array
        if self._file is not None:
            self._file.madvise(mmap.MADV_DONTNEED)


def _mapped_file(size: int) -> mmap.mmap | None:
    """The file has no name, so it goes with the process, however that ends."""
    with suppress(OSError, AttributeError), tempfile.TemporaryFile() as file:
        os.posix_fallocate(file.fileno(), 0, size)  # else a full disk would kill the process later
        return mmap.mmap(file.fileno(), size)
    return None

"""A large array that waits in a temporary file, and so takes no memory of the process.

The file is read and written, not mapped: mapped pages count against the process, some hundred
megabytes of them for one slice of a series.
"""

import math
import os
import tempfile
import weakref
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

_MAX_IN_MEMORY = 2**28  # bytes

#: An index along the first axis, or all of that axis at one index along the second.
Section = int | tuple[slice, int]


class ArrayFile:
    """An array of which a `Section` is got or set at a time, by any thread.

    Its file has no name, so it goes with the process, however that ends.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        os.posix_fallocate(self._file.fileno(), 0, math.prod(shape) * self.dtype.itemsize)

    def __getitem__(self, section: Section) -> np.ndarray:
        offsets = self._offsets(section)
        values = np.empty((len(offsets), *self.shape[2:]), self.dtype)
        for image, offset in zip(values, offsets, strict=True):
            os.preadv(self._file.fileno(), [image.data], offset)
        return values

    def __setitem__(self, section: Section, values: np.ndarray) -> None:
        images = np.ascontiguousarray(values, self.dtype)
        for image, offset in zip(images, self._offsets(section), strict=True):
            os.pwrite(self._file.fileno(), image.data, offset)

    def _offsets(self, section: Section) -> list[int]:
        indices = np.arange(self.shape[0] * self.shape[1]).reshape(self.shape[:2])[section]
        return (indices * math.prod(self.shape[2:]) * self.dtype.itemsize).tolist()


Scratch = np.ndarray | ArrayFile


def scratch(shape: tuple[int, ...], dtype: DTypeLike) -> Scratch:
    """Allocate an array on disk, unless it is small or the temporary folder has no room."""
    if math.prod(shape) * np.dtype(dtype).itemsize > _MAX_IN_MEMORY:
        with suppress(OSError, AttributeError):  # macOS cannot reserve the room
            return ArrayFile(shape, dtype)
    return np.empty(shape, dtype)

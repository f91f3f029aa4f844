"""Stream the voxels of any format, one block at a time, so that no second copy is held."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import attrs
import numpy as np

from pydra_difusion.scan.formats.streams import COPY_AGAIN, open_binary, read_errors
from pydra_difusion.scan.limits import Shape
from pydra_difusion.support.errors import InputError

_MAX_GZIP_RATIO = 1100  # deflate cannot do better than 1032 to 1


@attrs.frozen
class VolumeOrder:
    """The volume axis of a file: its rank among the four, from the fastest, and its direction."""

    axis: int = 3
    backwards: bool = False

    def blocks(self, series: np.ndarray) -> np.ndarray:
        """View an (x, y, z, volume) array as 3D blocks, in the order in which a file has them."""
        stored = np.moveaxis(series[..., ::-1] if self.backwards else series, 3, self.axis)
        return np.moveaxis(stored, 3, 0)


@attrs.frozen
class Voxels:
    """Where and how an image's values are stored. Booleans are packed as bits."""

    path: Path
    shape: Shape
    dtype: np.dtype
    compressed: bool
    offset: int  # counted from `start`, after decompression
    slope: float = 1.0
    intercept: float = 0.0
    order: VolumeOrder = VolumeOrder()
    start: int = 0  # the byte at which compression begins

    def __attrs_post_init__(self) -> None:
        room = (self.path.stat().st_size - self.start) * (_MAX_GZIP_RATIO if self.compressed else 1)
        if not 0 <= self.offset <= room - self.nbytes:
            cause = f"is cut short: its header claims {abs(self.offset) + self.nbytes:,} bytes"
            raise InputError(self.path, cause, COPY_AGAIN)

    @property
    def nbytes(self) -> int:
        """The size of the values, uncompressed."""
        count = math.prod(self.shape)
        return math.ceil(count / 8) if self.dtype == bool else count * self.dtype.itemsize

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield each 3D block along the file's slowest axis, in scanner units."""
        count, *shape = self.order.blocks(np.broadcast_to(0, self.shape)).shape
        with read_errors(self.path), open_binary(self.path, self.compressed, self.start) as stream:
            stream.seek(self.offset, os.SEEK_CUR)
            if self.dtype == bool:
                bits = np.unpackbits(_read(stream, self.nbytes), count=math.prod(self.shape))
                blocks = iter(bits.reshape(count, -1))
            else:
                size = self.nbytes // count
                blocks = (_read(stream, size).view(self.dtype) for _ in range(count))
            for block in blocks:
                yield self._scaled(block.reshape(shape, order="F"))
            stream.seek(0, os.SEEK_END)  # gzip verifies its checksum only at the very end

    def _scaled(self, block: np.ndarray) -> np.ndarray:
        if self.slope == 1 and self.intercept == 0:
            return block
        with overflow_errors(self.path):
            return block * np.float64(self.slope) + self.intercept


@contextmanager
def overflow_errors(source: object) -> Iterator[None]:
    """Turn a floating-point overflow into an `InputError`."""
    try:
        with np.errstate(over="raise", invalid="ignore"):
            yield
    except FloatingPointError:
        raise InputError(source, "holds values too large for float32", "Rescale it") from None


def written_type(data: np.ndarray) -> np.dtype:
    """Return uint8 for a mask, and else little-endian float32 or complex64."""
    return np.dtype({"b": "u1", "c": "<c8"}.get(data.dtype.kind, "<f4"))


def write_voxels(
    stream: IO[bytes], series: np.ndarray, dtype: np.dtype, order: VolumeOrder
) -> None:
    """Write an (x, y, z, volume) array."""
    for block in order.blocks(series):
        stream.write(block.astype(dtype, copy=False).tobytes("F"))


def _read(stream: IO[bytes], size: int) -> np.ndarray:
    raw = stream.read(size)
    if len(raw) < size:
        raise EOFError
    return np.frombuffer(raw, np.uint8)

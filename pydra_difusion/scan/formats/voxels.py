"""Voxels as they lie in a file, whatever header describes them."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import attrs
import numpy as np

from pydra_difusion.scan.formats.streams import COPY_AGAIN, opened
from pydra_difusion.scan.limits import Shape, empty_series, store_volume
from pydra_difusion.support.errors import refusal
from pydra_difusion.support.machine import require_memory

_MAX_GZIP_RATIO = 1100  # deflate cannot do better than 1032 to 1
CHUNK_BYTES = 2**22


@attrs.frozen
class VolumeOrder:
    """Where the volumes come among a file's four axes, from the fastest, and which way they run."""

    axis: int = 3
    backwards: bool = False

    def stored(self, series: np.ndarray) -> np.ndarray:
        """A view of an (x, y, z, volume) array with the file's axes."""
        return np.moveaxis(series[..., ::-1] if self.backwards else series, 3, self.axis)


@attrs.frozen
class Voxels:
    """A block of values that a file is long enough to hold. Booleans are packed as bits."""

    path: Path
    shape: Shape
    dtype: np.dtype
    offset: int  # counted from `start`, after inflating
    compressed: bool
    start: int = 0  # where compression begins
    order: VolumeOrder = VolumeOrder()
    slope: float = 1.0
    intercept: float = 0.0

    def __attrs_post_init__(self) -> None:
        room = (self.path.stat().st_size - self.start) * (_MAX_GZIP_RATIO if self.compressed else 1)
        if not 0 <= self.offset <= room - self.size:
            cause = f"is cut short: its header claims {max(self.offset, 0) + self.size:,} bytes"
            raise refusal(self.path, cause, COPY_AGAIN)

    @property
    def size(self) -> int:
        """The bytes that the values take."""
        count = math.prod(self.shape)
        return math.ceil(count / 8) if self.dtype.kind == "b" else count * self.dtype.itemsize

    def planes(self) -> Iterator[np.ndarray]:
        """Each step along the file's slowest axis, in scanner units."""
        *shape, steps = self.order.stored(np.broadcast_to(0, self.shape)).shape
        with opened(self.path, self.compressed, self.start) as stream:
            skip(stream, self.offset)
            for values in self._runs(stream, math.prod(shape), steps):
                yield self._scaled(values.reshape(shape, order="F"))
            while self.compressed and stream.read(CHUNK_BYTES):
                pass  # only at the very end, past any footer, does gzip verify its checksum

    def volumes(self) -> Iterator[np.ndarray]:
        """Each (x, y, z) volume. Volumes that are interleaved must all be read first."""
        if self.order == VolumeOrder():
            return self.planes()
        require_memory(self.path, math.prod(self.shape) * (8 if self.dtype.kind == "c" else 4))
        return iter(np.moveaxis(self.read(), 3, 0))

    def read(self) -> np.ndarray:
        """The (x, y, z, volume) array, as float32 or complex64."""
        data = empty_series(self.shape, self.dtype.kind == "c")
        for index, plane in enumerate(self.planes()):
            store_volume(self.path, self.order.stored(data), index, plane)
        return data

    def _runs(self, stream: IO[bytes], count: int, runs: int) -> Iterator[np.ndarray]:
        bits = np.empty(0, np.uint8)
        for _ in range(runs):
            if self.dtype.kind == "b":  # a run need not end with a byte
                raw = _exactly(stream, math.ceil((count - len(bits)) / 8))
                bits = np.concatenate([bits, np.unpackbits(np.frombuffer(raw, np.uint8))])
                run, bits = bits[:count], bits[count:]
                yield run
            else:
                yield np.frombuffer(_exactly(stream, count * self.dtype.itemsize), self.dtype)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        if self.slope == 1 and not self.intercept:
            return values
        try:
            with np.errstate(over="raise", invalid="ignore"):
                return values * np.float64(self.slope) + self.intercept
        except FloatingPointError:
            raise refusal(self.path, "holds values too large for float32", "Rescale it") from None


def written_type(data: np.ndarray) -> np.dtype:
    """Masks are written as uint8, and all else as little-endian float32 or complex64."""
    return np.dtype({"b": "u1", "c": "<c8"}.get(data.dtype.kind, "<f4"))


def write_voxels(
    stream: IO[bytes], series: np.ndarray, dtype: np.dtype, order: VolumeOrder
) -> None:
    """Write an (x, y, z, volume) array a plane at a time."""
    for plane in np.moveaxis(order.stored(series), 3, 0):
        stream.write(plane.astype(dtype, copy=False).tobytes("F"))


def skip(stream: IO[bytes], count: int) -> None:
    """Pass over `count` bytes without holding them."""
    for done in range(0, count, CHUNK_BYTES):
        _exactly(stream, min(CHUNK_BYTES, count - done))


def _exactly(stream: IO[bytes], count: int) -> bytes:
    if len(raw := stream.read(count)) < count:
        raise EOFError
    return raw

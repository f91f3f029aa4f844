"""Shards of denoised slices on disk, between the jobs that sample and the one that merges."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from pydra_difusion.method.denoiser import DenoisedSlice
from pydra_difusion.support.archive import Arrays, prefixed, read_archive, section, write_archive
from pydra_difusion.support.files import PathLike


def save_shard(path: PathLike, slices: Iterable[DenoisedSlice]) -> Path:
    """Store one shard."""
    arrays: Arrays = {}
    indices = []
    for denoised in slices:
        fields = denoised._asdict()
        indices.append(fields.pop("slice_index"))
        arrays |= prefixed(str(denoised.slice_index), fields)
    return write_archive(path, "shard", arrays, {"slices": indices})


def load_shards(paths: Iterable[PathLike]) -> Iterator[DenoisedSlice]:
    """Yield the slices of stored shards, with one shard in memory at a time."""
    for path in paths:
        arrays, description = read_archive(path, "shard")
        for index in description["slices"]:
            yield DenoisedSlice(index, **section(arrays, str(index)))

"""Shards of denoised volumes on disk, between the jobs that sample and the one that merges."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from pydra_difusion.method.denoiser import DenoisedVolume
from pydra_difusion.support.archive import Arrays, read_archive, section, write_archive
from pydra_difusion.support.files import PathLike


def save_shard(path: PathLike, volumes: Iterable[DenoisedVolume]) -> Path:
    """Store one shard."""
    arrays: Arrays = {}
    for place, values, stopping_steps in volumes:
        arrays |= {f"values.{place}": values, f"stops.{place}": stopping_steps}
    return write_archive(path, "shard", arrays, {})


def load_shards(paths: Iterable[PathLike]) -> Iterator[DenoisedVolume]:
    """The volumes of stored shards, with one shard in memory at a time."""
    for path in paths:
        arrays, _ = read_archive(path, "shard")
        for place, values in section(arrays, "values").items():
            yield DenoisedVolume(int(place), values, arrays[f"stops.{place}"])

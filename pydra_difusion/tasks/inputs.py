"""File types whose place in a cache key is their content.

Pydra remembers a file's hash by path and modification time, which misses an edit behind a link
or under a restored time, and knows nothing of the gradients that lie beside an image.
"""

from collections.abc import Iterator
from pathlib import Path

from fileformats.generic import File
from pydra.utils.hash import register_serializer

from pydra_difusion.scan.formats import files_read
from pydra_difusion.scan.tables import beside, find_tables
from pydra_difusion.support.files import digest


class Content(File):
    """Any file."""

    def _validate_class(self) -> bool:
        return True  # fileformats would have every subclass live in its own namespace

    @property
    def companions(self) -> list[Path]:
        """Other files that are read with it, such as the voxels of a detached header."""
        return files_read(self.fspath)[1:]


class Series(Content):
    """An image, together with the gradient files and the sidecar beside it."""

    @property
    def companions(self) -> list[Path]:
        found = (*find_tables(self.fspath), beside(self.fspath, ".json"))
        return [*super().companions, *(path for path in found if path and path.is_file())]


@register_serializer(Content)
def _content_bytes(file: Content, cache: object) -> Iterator[bytes]:
    yield " ".join(digest(path) for path in (file.fspath, *file.companions)).encode()

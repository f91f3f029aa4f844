"""File types whose place in a cache key is their content.

Pydra remembers a file's hash by path and modification time, which misses an edit behind a link
or under a restored time, and knows nothing of the gradients that lie beside an image.
"""

from collections.abc import Iterator
from pathlib import Path

from fileformats.generic import File
from pydra.utils.hash import Cache, bytes_repr_fileset, register_serializer

from pydra_difusion.scan.formats import files_read, stem
from pydra_difusion.scan.tables import side_files
from pydra_difusion.support.files import digest


class Content(File):
    """Any file."""

    def _validate_class(self) -> bool:
        return True  # fileformats would have every subclass live in its own namespace

    @property
    def companions(self) -> list[Path]:
        """Other files that are read with it, such as the voxels of a detached header."""
        return files_read(self.fspath)[1:]


class CompressedNifti(Content):
    """Of a split's outputs, Pydra names the second "fa (1).nii.gz", and not "fa.nii (1).gz"."""

    ext = ".nii.gz"


class Series(Content):
    """An image, together with the gradient files and the sidecar beside it."""

    @property
    def companions(self) -> list[Path]:
        return side_files(self.fspath)


@register_serializer(Content)
def _content_bytes(file: Content, cache: object) -> Iterator[bytes]:
    yield " ".join(digest(path) for path in (file.fspath, *file.companions)).encode()


@register_serializer(File)
def _file_bytes(file: File, cache: Cache) -> Iterator[object]:
    """An image of any other file type has its side files in its key too.

    A user's workflow is looked up by its own inputs, before any of them has become a `Series`.
    """
    images = [path for path in sorted(file.fspaths) if stem(path) != path]
    if not (beside := [path for image in images for path in side_files(image)]):
        yield from bytes_repr_fileset(file, cache)
        return
    # Pydra hashes a job's inputs again in its own process. Unpickling this imports us there too.
    file.hashed_like = Series
    yield " ".join(digest(path) for path in (*sorted(file.fspaths), *beside)).encode()

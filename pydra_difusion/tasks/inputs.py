"""File types whose place in a cache key is their content.

Pydra remembers a file's hash by path and modification time, which misses an edit behind a link
or under a restored time, and knows nothing of the gradients that lie beside an image.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from fileformats.generic import File
from pydra.compose import python
from pydra.utils.hash import register_serializer

from pydra_difusion.files import digest
from pydra_difusion.scan.tables import find_tables


class Content(File):
    """Any file."""

    def _validate_class(self) -> bool:
        return True  # fileformats would have every subclass live in its own namespace

    @property
    def companions(self) -> list[Path]:
        """Other files that are read with it."""
        return []


class Series(Content):
    """An image, together with the gradient files beside it."""

    @property
    def companions(self) -> list[Path]:
        return [path for path in find_tables(self.fspath) if path and path.is_file()]


@register_serializer(Content)
def _content_bytes(file: Content, cache: object) -> Iterator[bytes]:
    yield " ".join(digest(path) for path in (file.fspath, *file.companions)).encode()


def task(function: Callable[..., Any], name: str, *outputs: str) -> Any:
    """A Pydra task, which the caller binds to `name` in the module of `function`.

    It is pickled by that name, not as bytecode, so a job can run under an image's own Python.
    (As a decorator, ``python.define`` would also give it an unstable hash.)
    """
    defined = python.define(function, outputs=list(outputs), name=name)
    defined.__module__ = defined.Outputs.__module__ = function.__module__
    defined.Outputs.__qualname__ = f"{name}.Outputs"
    return defined

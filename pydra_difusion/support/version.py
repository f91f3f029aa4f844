"""What identifies this code: its release, its exact source, and the libraries under it."""

import hashlib
import platform
from contextlib import suppress
from pathlib import Path

__version__ = "0.2.0"
_SOURCES = (".py", ".html", ".js", ".css", ".safetensors")


def _source_digest() -> str:
    root = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for path in sorted(p for p in root.rglob("*.*") if p.suffix in _SOURCES):
        digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()[:16]


#: Part of every cache key, because Pydra hashes a task's body but not what it calls.
CODE_VERSION = f"{__version__}+{_source_digest()}"


def versions() -> dict[str, str]:
    """Versions of this package and of what shapes its results, found without importing them."""
    from importlib import metadata

    found = {"pydra-difusion": CODE_VERSION, "python": platform.python_version()}
    for name in ("torch", "numpy", "scipy", "nibabel", "dipy", "pydra", "nipype"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found

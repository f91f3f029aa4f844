"""Arrays and their description in one versioned, checksummed safetensors file.

Loading parses JSON and copies numbers: it never runs code.
"""

import hashlib
import json
from pathlib import Path

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import Json, PathLike, atomic_write, readable

Arrays = dict[str, np.ndarray]
_KEY = "pydra_difusion"


def write_archive(
    path: PathLike, kind: str, arrays: Arrays, description: Json, version: int = 1
) -> Path:
    """Store `arrays` and a JSON `description` as a file of this `kind`."""
    arrays = {name: np.require(array, requirements="C") for name, array in arrays.items()}
    header = {"kind": kind, "format_version": version, "description": description}
    header["sha256"] = _checksum(arrays, description)
    with atomic_write(path) as partial:
        partial.write_bytes(save(arrays, {_KEY: json.dumps(header, sort_keys=True)}))
    return Path(path).absolute()


def read_archive(path: PathLike, kind: str, version: int = 1) -> tuple[Arrays, Json]:
    """Read the arrays and description of a file of this `kind`, of format `version` or older."""
    path = readable(path)
    hint = f"Copy it again, or make a new {kind}"
    try:
        with safe_open(path, "numpy") as stored:
            header = json.loads((stored.metadata() or {})[_KEY])
            arrays = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
        newer = header["format_version"] > version
    except (SafetensorError, KeyError, TypeError, ValueError, OSError, AttributeError):
        cause = (
            f"is damaged or is not a difusion {kind} (a pickle could run code, so is never loaded)"
        )
        raise InputError(path, cause, hint) from None
    description = header.get("description")
    if header.get("kind") != kind:
        raise InputError(path, f"is a {header.get('kind')} file", f"Give a {kind}")
    if newer:
        cause = f"has the newer format {header['format_version']}; this release reads {version}"
        raise InputError(path, cause, "Upgrade pydra-difusion")
    if header.get("sha256") != _checksum(arrays, description):
        raise InputError(path, "is damaged (its checksum is wrong)", hint)
    return arrays, description


def section(arrays: Arrays, prefix: str) -> Arrays:
    """Return the arrays named ``prefix.*``, under the rest of their names."""
    start = f"{prefix}."
    return {k.removeprefix(start): v for k, v in arrays.items() if k.startswith(start)}


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    """Invert `section`."""
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def _checksum(arrays: Arrays, description: object) -> str:
    checksum = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for name in sorted(arrays):
        checksum.update(name.encode() + arrays[name].tobytes())
    return checksum.hexdigest()

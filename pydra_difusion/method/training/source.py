"""A digest of the code that training may run.

It takes in all of `method` and `scan` but for what is listed here, so a new module counts unless
someone says otherwise. A test traces training, and fails if it enters code that is left out.
"""

import hashlib
import re
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
_MAY_TRAIN = ("method/**/*.py", "scan/**/*.py", "tasks/denoising.py", "support/defaults.py")
_AFTER_TRAINING = ("sampling.py", "trust/*.py", "shards.py", "sidecar.py")
#: A docstring, a comment, or a string, which is captured so that a # in it starts no comment.
#: Every run that may train reads all those files, and parsing them took a tenth of ``fast``.
_PROSE = re.compile(r'''(?ms)^ *""".*?"""|#[^\n]*|("(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*')''')


def training_files(package: Path = _PACKAGE) -> list[Path]:
    """The source files on which training may depend. Denoisers borrow from each other."""
    files = {path for pattern in _MAY_TRAIN for path in package.glob(pattern)}
    return sorted(path for path in files if not any(map(path.match, _AFTER_TRAINING)))


def training_digest(package: Path = _PACKAGE) -> str:
    """Changes with what those files do, and not with their comments or docstrings."""
    digest = hashlib.sha256()
    for path in training_files(package):
        lines = _PROSE.sub(r"\1", path.read_text("utf-8")).splitlines()
        code = "\n".join(filter(None, map(str.rstrip, lines)))
        digest.update(f"{path.relative_to(package).as_posix()}\0{code}\0".encode())
    for path in sorted(package.glob("method/**/*.safetensors")):  # starting weights
        digest.update(path.read_bytes())
    return digest.hexdigest()

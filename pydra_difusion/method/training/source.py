"""A digest of the code that training may run.

It takes in all of `method` and `scan` but for what is listed here, so a new module counts unless
someone says otherwise. A test traces training, and fails if it enters code that is left out.
"""

import ast
import hashlib
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
_MAY_TRAIN = ("method/**/*.py", "scan/**/*.py", "tasks/denoising.py", "support/defaults.py")
_AFTER_TRAINING = ("sampling.py", "trust/*.py", "shards.py", "sidecar.py")


def training_files(package: Path = _PACKAGE) -> list[Path]:
    """The source files on which training may depend. Denoisers borrow from each other."""
    files = {path for pattern in _MAY_TRAIN for path in package.glob(pattern)}
    return sorted(path for path in files if not any(map(path.match, _AFTER_TRAINING)))


def training_digest(package: Path = _PACKAGE) -> str:
    """Changes with what those files do, and not with their comments, docstrings or layout."""
    digest = hashlib.sha256()
    for path in training_files(package):
        code = ast.unparse(_WithoutDocstrings().visit(ast.parse(path.read_bytes())))
        digest.update(f"{path.relative_to(package).as_posix()}\0{code}\0".encode())
    for path in sorted(package.glob("method/**/*.safetensors")):  # starting weights
        digest.update(path.read_bytes())
    return digest.hexdigest()


class _WithoutDocstrings(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        return None if isinstance(node.value, ast.Constant) else node

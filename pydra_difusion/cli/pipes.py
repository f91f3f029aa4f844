"""MRtrix's pipes, through which goes the name of a temporary file that its reader removes."""

import os
import re
import sys
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, redirect_stdout, suppress
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from pydra_difusion.support.errors import DifusionError, InputError

PIPE = Path("-")
OptionalPath = TypeVar("OptionalPath", bound=Path | None)
_STDOUT = 1
_INPUT_IMAGES = ("phase", "imaginary", "mask", "noise-in")
_OUTPUT_IMAGE = re.compile(r"--?(no|noi|nois|noise|residual|error)")


class Pipes(ExitStack):
    """Gives a file for each ``-`` among a command's images, and removes those as the block ends."""

    def __init__(self) -> None:
        super().__init__()
        #: The files that are to be sent on.
        self.outgoing: list[Path] = []

    def receive(self, path: OptionalPath) -> OptionalPath | Path:
        """Return `path`, or for a pipe the image that the next line of standard input names."""
        if path != PIPE:
            return path
        if sys.stdin is None or sys.stdin.isatty() or not (line := sys.stdin.readline().strip()):
            hint = "Check the command before the pipe, or give a file name"
            raise InputError(path, "is MRtrix's pipe, and no image came through it", hint)
        if not line.isprintable() or not os.path.isfile(line):
            cause = f"is MRtrix's pipe, and {line[:80]!r} came through it, which names no file"
            raise InputError(path, cause, "Send the image with 'mrconvert IMAGE -'")
        image = Path(line)
        if not image.name.startswith(_prefix()):
            return image
        if os.environ.get("MRTRIX_PRESERVE_TMPFILE", "0").lower() in ("", "0", "no", "false"):
            self.callback(image.unlink, missing_ok=True)
        # In a folder of its own, it cannot be paired with some gradient file that lies in /tmp.
        link = self._folder / image.name
        if not link.exists():
            link.symlink_to(image.absolute())
        return link

    def send(self, path: OptionalPath) -> OptionalPath | Path:
        """Return `path`, or for a pipe a temporary file that will be sent through it."""
        if path != PIPE:
            return path
        if os.isatty(_STDOUT):
            hint = "Follow it with | and a command of MRtrix, or give a file name"
            raise InputError(path, "is MRtrix's pipe, and nothing is at its other end", hint)
        self.enter_context(redirect_stdout(sys.stderr))
        self.outgoing.append(self._folder / f"piped-{len(self.outgoing)}.mif")
        return self.outgoing[-1]

    def holds(self, path: Path) -> bool:
        """Whether `path` is one of the files that go when the command ends."""
        return bool(self.outgoing) and path.parent == self._folder

    def flush(self) -> None:
        """Hand each outgoing image to the next command."""
        for image in self.outgoing:
            descriptor, name = tempfile.mkstemp(".mif", _prefix(), self._folder.parent)
            os.close(descriptor)
            try:
                image.replace(name)
                os.write(_STDOUT, os.fsencode(f"{name}\n"))
            except OSError as error:
                os.unlink(name)
                cause = f"-: the result could not be sent through the pipe ({error.strerror})."
                raise DifusionError(f"{cause} Check the command after it.") from None

    @cached_property
    def _folder(self) -> Path:
        default = os.environ.get("TMPDIR") or "/tmp"
        parent = Path(_setting("MRTRIX_TMPFILE_DIR", "TmpFileDir", default)).absolute()
        try:
            folder = tempfile.TemporaryDirectory(prefix=_prefix(), dir=parent)
        except OSError as error:
            cause = f"cannot take MRtrix's temporary files ({error.strerror})"
            raise InputError(parent, cause, "Set MRTRIX_TMPFILE_DIR to another folder") from None
        return Path(self.enter_context(folder))


def discard_piped_inputs(commands: Iterable[Sequence[str]]) -> None:
    """Remove the images that were piped to ``denoise`` commands which could not be parsed."""
    with Pipes() as pipes, suppress(InputError):
        for words in commands:
            for before, word, after in zip(words, words[1:], [*words[2:], ""], strict=False):
                if words[0] == "denoise" and word == "-" and _is_input(before, after):
                    pipes.receive(PIPE)


def _is_input(before: str, after: str) -> bool:
    """Whether the ``-`` between two words is surely an input. If not, stdin is left unread."""
    from pydra_difusion.scan.formats import ENDINGS

    if before == "denoise" or before.lstrip("-") in _INPUT_IMAGES:
        return True
    precedes_result = after == "-" or after.lower().endswith(ENDINGS)
    return precedes_result and not _OUTPUT_IMAGE.fullmatch(before)


def _prefix() -> str:
    return _setting("MRTRIX_TMPFILE_PREFIX", "TmpFilePrefix", "mrtrix-tmp-")


def _setting(variable: str, key: str, default: str) -> str:
    """As in MRtrix, the environment wins over the user's file, and that over the system's."""
    value = default
    system = os.environ.get("MRTRIX_CONFIGFILE", "/etc/mrtrix.conf")
    for file in (system, os.path.expanduser("~/.mrtrix.conf")):
        with suppress(OSError):
            for line in os.fsdecode(Path(file).read_bytes()).splitlines():
                name, _, text = (part.strip() for part in line.partition("#")[0].partition(":"))
                value = text if name == key and text else value
    return os.environ.get(variable) or value

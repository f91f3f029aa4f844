"""Training's state on disk, so that an interrupted run goes on to the same bytes.

Every random draw follows from the seed and the step, so the count of steps taken is the whole
random state.
"""

import shutil
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import attrs

from pydra_difusion.settings import Settings
from pydra_difusion.support.archive import Arrays, read_archive, write_archive
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import fingerprint, make_folder, share

FORMAT_VERSION = 1
#: Raise it with any change to what training does with the same inputs and recipe: to how a scan is
#: prepared, or to a network, its starting weights, a loss or the optimiser.
TRAINING_VERSION = 4


def training_key(inputs: object, settings: Settings) -> str:
    """Names one training run, by the digests of its inputs, its recipe and the version."""
    settings = settings.for_training()
    return fingerprint(inputs, settings, settings.resolved(), settings.recipe, TRAINING_VERSION)


@attrs.frozen
class Checkpoints:
    """The two latest states of one training run: if the newer is torn, the older serves."""

    folder: Path

    def save(self, step: int, state: Arrays) -> None:
        """Keep `state`, reached after `step` steps."""
        path = make_folder(self.folder) / f"step-{step:08d}.safetensors"
        write_archive(path, "checkpoint", state, {"step": step}, FORMAT_VERSION)
        share(path)
        for old in [p for p in self._files() if p < path][1:]:
            old.unlink(missing_ok=True)

    def latest(self) -> Arrays | None:
        """The newest state that is not torn."""
        for path in self._files():
            with suppress(InputError):
                return read_archive(path, "checkpoint", FORMAT_VERSION)[0]
        return None

    def clear(self) -> None:
        """Remove the states of a run that has ended."""
        shutil.rmtree(self.folder, ignore_errors=True)

    def _files(self) -> list[Path]:
        return sorted(self.folder.glob("step-*.safetensors"), reverse=True)


@contextmanager
def deferred_signals() -> Iterator[Callable[[], bool]]:
    """Hold back SIGTERM and Ctrl-C until the block ends. Yields a test of whether one came."""
    caught: list[int] = []
    in_main = threading.current_thread() is threading.main_thread()
    wanted = (signal.SIGTERM, signal.SIGINT) if in_main else ()
    numbers = [n for n in wanted if signal.getsignal(n) not in (None, signal.SIG_IGN)]
    before = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in numbers}
    try:
        yield lambda: bool(caught)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])

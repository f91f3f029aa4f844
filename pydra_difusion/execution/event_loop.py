"""An event loop for one submission, in the caller's own thread, where Ctrl-C arrives."""

import asyncio
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def own_event_loop() -> Iterator[None]:
    """A loop whose jobs are all told to stop, and waited for, however the block ends."""
    with _callers_loop_set_aside():
        loop = asyncio.new_event_loop()
        loop.set_exception_handler(lambda *_: None)  # the ledger has what matters
        asyncio.set_event_loop(loop)
        try:
            yield
        finally:
            while pending := asyncio.all_tasks(loop):
                for task in pending:
                    task.cancel()
                try:
                    loop.run_until_complete(asyncio.wait(pending))
                except KeyboardInterrupt:  # the first one, passed up by an enclosing workflow
                    continue
            loop.close()
            asyncio.set_event_loop(None)


@contextmanager
def _callers_loop_set_aside() -> Iterator[None]:
    """A notebook's thread is running a loop already, which waits while ours runs.

    In a second thread, ours would not hear Ctrl-C, and training could not save itself on it.
    """
    with ExitStack() as undo:
        if outer := asyncio._get_running_loop():
            if task := asyncio.current_task():
                asyncio._leave_task(outer, task)
                undo.callback(asyncio._enter_task, outer, task)
            asyncio._set_running_loop(None)
            undo.callback(asyncio._set_running_loop, outer)
            undo.callback(asyncio.set_event_loop, outer)
            in_main = threading.current_thread() is threading.main_thread()
            if in_main and callable(signal.getsignal(signal.SIGINT)):
                # The handler of `asyncio.run` only asks the outer loop to cancel its task.
                handler = signal.signal(signal.SIGINT, signal.default_int_handler)
                undo.callback(signal.signal, signal.SIGINT, handler)
        yield

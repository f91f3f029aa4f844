"""An event loop for one submission, whose jobs hear Ctrl-C even in a notebook.

A notebook's thread is running a loop already, so there ours runs in a second thread. Signals arrive
only in the first, which therefore waits, passes Ctrl-C on, and does the work of inline jobs.
"""

import asyncio
import queue
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar, copy_context
from typing import TypeVar

Value = TypeVar("Value")
_Calls = queue.SimpleQueue[tuple[Callable[[], object], Future]]
_CALLS: ContextVar[_Calls | None] = ContextVar("calls", default=None)
_POLL_SECONDS = 0.05


def with_own_event_loop(work: Callable[[], Value]) -> Value:
    """Call `work` with a new current loop, whose jobs are stopped and waited for in the end."""
    with closing(asyncio.new_event_loop()) as loop:
        if not _is_in_a_loop():
            return _work_with(loop, work, None)
        calls = _Calls()

        def interrupt(*_: object) -> None:
            loop.call_soon_threadsafe(signal.default_int_handler, signal.SIGINT, None)

        with _on_ctrl_c(interrupt), ThreadPoolExecutor(1) as thread:
            result = thread.submit(copy_context().run, _work_with, loop, work, calls)
            while not result.done():
                try:
                    with _on_ctrl_c(signal.default_int_handler):
                        _serve_one(calls)
                except KeyboardInterrupt:
                    interrupt()
        return result.result()


def in_callers_thread(work: Callable[[], object]) -> None:
    """Call `work` in the thread that asked for the loop, where training can save on Ctrl-C."""
    if (calls := _CALLS.get()) is None:
        work()
        return
    ending: Future = Future()
    calls.put((work, ending))
    ending.result()


def _work_with(
    loop: asyncio.AbstractEventLoop, work: Callable[[], Value], calls: _Calls | None
) -> Value:
    loop.set_exception_handler(lambda *_: None)  # the submission keeps the first error
    asyncio.set_event_loop(loop)
    _CALLS.set(calls)
    try:
        return work()
    finally:
        while pending := asyncio.all_tasks(loop):
            for task in pending:
                task.cancel()
            with suppress(KeyboardInterrupt):  # the first one, passed up by an enclosing workflow
                loop.run_until_complete(asyncio.wait(pending))
        asyncio.set_event_loop(None)


def _serve_one(calls: _Calls) -> None:
    with suppress(queue.Empty):
        work, ending = calls.get(timeout=_POLL_SECONDS)
        try:
            ending.set_result(work())
        except BaseException as error:
            ending.set_exception(error)


def _is_in_a_loop() -> bool:
    with suppress(RuntimeError):
        return asyncio.get_running_loop() is not None
    return False


@contextmanager
def _on_ctrl_c(handler: Callable[..., object]) -> Iterator[None]:
    """Replace the handler of `asyncio.run`, which would only ask its own loop to cancel a task."""
    in_main = threading.current_thread() is threading.main_thread()
    if not (in_main and callable(signal.getsignal(signal.SIGINT))):
        yield
        return
    before = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)

"""Working on a few slices or volumes at a time, each on a thread of its own.

That is faster than sharing each operation among threads, since an image stays in one core's cache,
and the threads seldom meet.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import attrs

Item = TypeVar("Item")
Result = TypeVar("Result")


@attrs.frozen
class Workers:
    """`count` threads. Without a `pool`, the caller's own does the work."""

    pool: Executor | None = None
    count: int = 1

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """As the builtin `map`: in order, and lazy, so that few results wait in memory."""
        if self.pool is None:
            yield from map(work, items)
            return
        started = deque[Future[Result]]()
        for item in items:
            started.append(self.pool.submit(work, item))
            if len(started) > self.count:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()


@contextmanager
def working(count: int, prepare: Callable[[], object] | None = None) -> Iterator[Workers]:
    """`count` workers, each of which begins by calling `prepare`."""
    if count == 1:
        yield Workers()
        return
    with ThreadPoolExecutor(count, initializer=prepare) as pool:
        yield Workers(pool, count)

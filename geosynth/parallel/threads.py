"""Running tasks in threads, where a copy of their data in each process would cost more than it saves.

NumPy and SciPy let go of the interpreter while they work on large arrays, so such tasks do run side by side.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")


def in_threads(tasks: Iterable[Callable[[], T]], threads: int) -> Generator[T, None, None]:
    """The results in order. No more than `threads` are made ahead of the caller, which bounds the memory."""
    with ThreadPoolExecutor(threads) as pool:
        started = deque[Future[T]]()
        for task in tasks:
            started.append(pool.submit(task))
            if len(started) == threads:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()

"""Running tasks here, in local processes or on a Dask cluster, always with the same results.

A task is a picklable function without arguments. The model and the audit describe their heavy work as a
`Delayed` result, and the pipeline gives that to an `Executor`.
"""

import os
import sys
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError
from threadpoolctl import threadpool_limits

from geosynth.errors import LESS_MEMORY, InputError, enough_memory
from geosynth.parallel.cluster import on_cluster
from geosynth.parallel.startup import (
    deaf_children,
    holding_interrupts,
    load_for_good,
    settle_in,
    stand_ins,
)
from geosynth.progress import bar

# Starting processes takes a second or two, which is about what one core needs for this many records.
WORTH_PROCESSES = 150_000
# So many workers at most are made ready for a job ahead of it. A small job has work for no more.
MOST_READY = 8
_ready = ContextVar("ready", default=False)

T = TypeVar("T", covariant=True)
U = TypeVar("U")
Task = Callable[[], Any]
_Results = Generator[tuple[int, Any], None, None]


@dataclass(frozen=True)
class Delayed(Generic[T]):
    """A result that waits for independent `tasks`. `gather` makes it of theirs, in the calling process.

    Tasks that are worth a checkpoint have a `key`, which holds all that their results depend on.
    """

    tasks: Sequence[Task]
    gather: Callable[[list[Any]], T]
    key: Any = None

    def then(self, finish: Callable[[T], U]) -> "Delayed[U]":
        return Delayed(self.tasks, lambda results: finish(self.gather(results)), self.key)

    def compute(self) -> T:
        """The result, with every task done here and now."""
        return self.gather([task() for task in self.tasks])


# For a part that a model does not have.
NOTHING: Delayed[Any] = Delayed((), lambda _: None)


def together(*parts: Delayed[Any]) -> Delayed[tuple[Any, ...]]:
    """The result of each part, with all of their tasks free to run at once."""

    def gather(results: list[Any]) -> tuple[Any, ...]:
        remaining = iter(results)
        return tuple(part.gather([next(remaining) for _ in part.tasks]) for part in parts)

    return Delayed([task for part in parts for task in part.tasks], gather)


def cores(workers: int | None) -> int:
    return workers or int(joblib.cpu_count())


@dataclass(frozen=True)
class Executor:
    """`count` local processes, or this one alone. With a Dask `scheduler`, `each` uses its workers."""

    count: int = 1
    scheduler: str | None = None

    @classmethod
    def for_records(cls, records: int, workers: int | None) -> Self:
        """For auditing or writing so many records, which is always done on this machine."""
        return cls(cores(workers) if records > WORTH_PROCESSES or _ready.get() else 1)

    def each(self, tasks: Iterable[tuple[int, Task]]) -> _Results:
        """The numbered tasks' results, as they finish. Tasks are taken only as workers come free."""
        if self.scheduler is not None:
            return on_cluster(self.scheduler, (partial(_perform, *task) for task in tasks))
        return self._here(tasks, "generator_unordered")

    def stream(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """The results in order. Several workers start at once; a single one when a result is wanted."""
        return map(itemgetter(1), self._here(enumerate(tasks), "generator"))

    def in_order(self, title: str, tasks: Sequence[Task]) -> list[Any]:
        results = dict(bar(self.each(enumerate(tasks)), len(tasks), title))
        return [results[number] for number in range(len(tasks))]

    def start(self, delayed: Delayed[T]) -> Callable[[], T]:
        """Start its tasks, and give a way to wait for the result."""
        results = self.stream(delayed.tasks)
        return lambda: delayed.gather(list(results))

    @contextmanager
    def meanwhile(self, task: Task) -> Iterator[Callable[[], Any]]:
        """Start a task, and give a way to wait for its result. Leaving the block early stops it."""
        with closing(self._here([(0, task)], "generator")) as results:
            yield lambda: dict(results)[0]

    def _here(self, tasks: Iterable[tuple[int, Task]], order: str) -> _Results:
        if self.count == 1 or not _can_start_python():
            return (_perform(*task) for task in tasks)
        results = _in_processes(self.count, tasks, order)
        next(results)  # This starts the work.
        return results


SERIAL = Executor()


@contextmanager
def ready_workers(workers: int | None) -> Iterator[None]:
    """For a whole job. Its workers load the package while this process loads it too, and reads the inputs.

    Within the block, no work is too small for them.
    """
    if _ready.get() or cores(workers) == 1 or not _can_start_python():
        yield
        return
    loads = [(number, _load_package) for number in range(min(cores(workers), MOST_READY))]
    with closing(Executor(cores(workers))._here(loads, "generator")) as loaded:
        token = _ready.set(True)
        try:
            yield
        except Exception:
            # joblib prints a traceback if workers are stopped as they start, as on bad input.
            with suppress(Exception):
                list(loaded)
            raise
        finally:
            _ready.reset(token)
        list(loaded)  # Results that nobody took would stop the workers, which the next job can use.


def _load_package() -> None:
    load_for_good("geosynth.pipeline.release")


def _perform(number: int, task: Task) -> tuple[int, Any]:
    # One BLAS thread: more would fight the other workers, and their sums depend on how many there are.
    with enough_memory(), threadpool_limits(1):
        return number, task()


def _can_start_python() -> bool:
    """Inside QGIS or ArcGIS the executable may be that program, and each worker would be a copy of it."""
    return "python" in Path(sys.executable or "").name.lower()


def _in_processes(count: int, tasks: Iterable[tuple[int, Task]], order: str) -> Generator[Any, None, None]:
    """Yields None once the work has started, and then the results."""
    # joblib renews a worker whose memory has grown, and drops tasks on an interrupt. Neither is news.
    warnings.filterwarnings("ignore", r"A worker stopped while|\d+ tasks ", UserWarning, "joblib")
    parallel = joblib.Parallel(
        count,
        return_as=order,
        batch_size=1,
        pre_dispatch="n_jobs+1",
        max_nbytes=None,  # A limit would send confidential arrays through files.
        initializer=settle_in,
        initargs=(os.getpid(),),
    )
    try:
        with stand_ins, enough_memory(), ExitStack() as running:
            with holding_interrupts(), deaf_children():
                calls = (joblib.delayed(_perform)(*task) for task in tasks)
                results = running.enter_context(closing(parallel(calls)))
            yield None
            yield from results
    except TerminatedWorkerError:
        raise InputError(
            f"A worker process was killed, most likely for lack of memory. {LESS_MEMORY}"
        ) from None

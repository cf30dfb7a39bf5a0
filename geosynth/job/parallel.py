"""Running tasks here, in local processes or on a Dask cluster, always with the same results."""

import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from typing import Any, Self

from joblib import Parallel, cpu_count, delayed
from threadpoolctl import threadpool_limits

from geosynth.errors import InputError
from geosynth.job.progress import bar
from geosynth.model.jobs import Task

# Starting processes takes a second or two, which is about what one core needs for this many records.
WORTH_PROCESSES = 150_000


def cores(workers: int | None) -> int:
    return workers or int(cpu_count())


@dataclass(frozen=True)
class Workers:
    count: int
    scheduler: str | None = None

    @classmethod
    def for_records(cls, records: int, workers: int | None) -> Self:
        """For auditing or writing so many records, which is always done on this machine."""
        return cls(cores(workers) if records > WORTH_PROCESSES else 1)

    def each(self, tasks: Iterable[tuple[int, Task]]) -> Iterator[tuple[int, Any]]:
        """The numbered tasks' results, as they finish. Tasks are taken only as workers come free."""
        if self.scheduler is not None:
            return _on_cluster(self.scheduler, iter(tasks))
        return self._here(tasks, "generator_unordered")

    def stream(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """The results in order. Several workers start at once; a single one when a result is wanted."""
        return map(itemgetter(1), self._here(enumerate(tasks), "generator"))

    def in_order(self, title: str, tasks: Sequence[Task]) -> list[Any]:
        results = dict(bar(self.each(enumerate(tasks)), len(tasks), title))
        return [results[number] for number in range(len(tasks))]

    @contextmanager
    def meanwhile(self, task: Task) -> Iterator[Callable[[], Any]]:
        """Start a task, and give a way to wait for its result. Leaving the block early stops it."""
        with closing(self._here([(0, task)], "generator")) as results:
            yield lambda: dict(results)[0]

    def _here(self, tasks: Iterable[tuple[int, Task]], order: str) -> Generator[tuple[int, Any], None, None]:
        if self.count == 1:
            return (_perform(*task) for task in tasks)
        # joblib renews a worker whose memory has grown, and drops tasks on an interrupt. Neither is news.
        warnings.filterwarnings("ignore", r"A worker stopped while|\d+ tasks ", UserWarning, "joblib")
        # A limit in max_nbytes would send confidential arrays through files.
        parallel = Parallel(
            self.count, return_as=order, batch_size=1, pre_dispatch="n_jobs+1", max_nbytes=None
        )
        return parallel(delayed(_perform)(*task) for task in tasks)  # type: ignore[no-any-return]


def _perform(number: int, task: Task) -> tuple[int, Any]:
    # One BLAS thread: more would fight the other workers, and their sums depend on how many there are.
    with threadpool_limits(1):
        return number, task()


def _on_cluster(address: str, tasks: Iterator[tuple[int, Task]]) -> Iterator[tuple[int, Any]]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. From the geosynth folder, run: pip install ".[cluster]"'
        ) from None
    try:
        client = Client(address, timeout=20, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"No Dask scheduler answers at {address}. Check --scheduler.") from None
    with client:
        # The scheduler gives a lost worker's tasks to the others.
        running = as_completed(loop=client.loop)
        while True:
            room = 2 * max(sum(client.nthreads().values()), 1) - running.count()
            running.update(client.submit(_perform, *task, pure=False) for task in islice(tasks, max(room, 0)))
            if running.is_empty():
                return
            yield next(running).result()

"""Running tasks here, in local processes or on a Dask cluster, always with the same results."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from joblib import Parallel, cpu_count, delayed
from threadpoolctl import threadpool_limits

from geosynth.errors import InputError
from geosynth.job.progress import bar
from geosynth.model.jobs import Task


def cores(workers: int | None) -> int:
    return workers or int(cpu_count())


@dataclass(frozen=True)
class Workers:
    count: int
    scheduler: str | None = None

    def each(self, tasks: Iterable[tuple[int, Task]]) -> Iterator[tuple[int, Any]]:
        """The numbered tasks' results, as they finish. Tasks are taken only as workers come free."""
        if self.scheduler is not None:
            return _on_cluster(self.scheduler, iter(tasks))
        if self.count == 1:
            return (_perform(*task) for task in tasks)
        parallel = Parallel(self.count, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        return parallel(delayed(_perform)(*task) for task in tasks)  # type: ignore[no-any-return]

    def in_order(self, title: str, tasks: Sequence[Task]) -> list[Any]:
        results = dict(bar(self.each(enumerate(tasks)), len(tasks), title))
        return [results[number] for number in range(len(tasks))]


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

"""Work as independent, picklable tasks, so that the caller decides where it runs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

T = TypeVar("T")
U = TypeVar("U")

Task = Callable[[], Any]
# Performs tasks, here or elsewhere, and gives their results in order.
Runner = Callable[[Iterable[Task]], Iterable[Any]]


def serial(tasks: Iterable[Task]) -> Iterator[Any]:
    """The runner that performs each task here, when its result is wanted."""
    return (task() for task in tasks)


@dataclass(frozen=True)
class Job(Generic[T]):
    """Tasks, and how their results are gathered into one. Gathering happens where the job was made."""

    tasks: Sequence[Task]
    gather: Callable[[list[Any]], T]

    def then(self, finish: Callable[[T], U]) -> "Job[U]":
        return Job(self.tasks, lambda results: finish(self.gather(results)))

    def complete(self, run: Runner = serial) -> T:
        return self.start(run)()

    def start(self, run: Runner) -> Callable[[], T]:
        """Hand the tasks to `run`, and give a way to wait for the result."""
        results = run(self.tasks)
        return lambda: self.gather(list(results))


# The job of a part that a model does not have.
NOTHING: Job[Any] = Job((), lambda _: None)


def together(*jobs: Job[Any]) -> Job[tuple[Any, ...]]:
    """One job with the tasks of them all, so that those can run at once. It gives each job's result."""

    def gather(results: list[Any]) -> tuple[Any, ...]:
        remaining = iter(results)
        return tuple(job.gather([next(remaining) for _ in job.tasks]) for job in jobs)

    return Job([task for job in jobs for task in job.tasks], gather)


class Scheduler(Protocol):
    """Where the work of a fit runs."""

    def parts(self, tasks: Iterable[Task]) -> list[Any]:
        """A runner for the parts of a fit that has one region."""

    def regions(self, inputs: Any, count: int, task_of: Callable[[int], Task]) -> list[Any]:
        """The results of `count` regions. Those that an interrupted fit to equal `inputs` left are reused."""

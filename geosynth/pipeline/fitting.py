"""Having a method fit a study: on which workers, and with which checkpoint."""

import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from geosynth.errors import counted, enough_memory
from geosynth.geo.layers import read_zones
from geosynth.geo.regions import Tiling
from geosynth.model.fitted_process import FittedProcess
from geosynth.model.specification import Specification
from geosynth.options import Settings
from geosynth.pipeline.methods import METHODS
from geosynth.pipeline.progress import bar, log
from geosynth.pipeline.reading.study import Study
from geosynth.pipeline.storage.checkpoint import Checkpoint
from geosynth.pipeline.workers.parallel import Workers, cores
from geosynth.records import Records
from geosynth.tasks import Task


@enough_memory()
def fit_process(
    study: Study, records: Records, settings: Settings, specification: Specification, seed: int, title: str
) -> FittedProcess:
    """Fit to `records`, which are the study's own, or some of them, or smoothed ones."""
    workers = Workers(cores(settings.workers), settings.scheduler)
    scheduler = _Scheduler(workers, Checkpoint(settings.checkpoint), title)
    tiling = Tiling(given_regions(study, settings), study.region_size(settings))
    with threadpool_limits(1):
        return METHODS[specification.method].fit(
            study.marks, records, specification, study.support, tiling, seed, scheduler
        )


def given_regions(study: Study, settings: Settings) -> Sequence[Any] | None:
    if settings.regions is None:
        return None
    return read_zones(settings.regions, study.projection, "the regions").geometries


@dataclass(frozen=True)
class _Scheduler:
    """See `geosynth.tasks.Scheduler`. `title` heads the progress bar."""

    workers: Workers
    checkpoint: Checkpoint
    title: str

    def parts(self, tasks: Iterable[Task]) -> list[Any]:
        return self.workers.in_order(self.title, list(tasks))

    def regions(self, inputs: Any, count: int, task_of: Callable[[int], Task]) -> list[Any]:
        checkpoint = self.checkpoint.of(inputs)
        fitted = [checkpoint.recall(number) for number in range(count)]
        waiting = [number for number in range(count) if fitted[number] is None]
        if len(waiting) < count:
            log.info("Resumed: %d of %d regions were already fitted.", count - len(waiting), count)
        if not waiting:
            return fitted
        checkpoint.check()
        started = time.perf_counter()
        with closing(self.workers.each((number, task_of(number)) for number in waiting)) as finished:
            for number, result in bar(finished, len(waiting), f"{self.title} by region"):
                checkpoint.keep(number, result)
                fitted[number] = result
        log.info(
            "%s: %s took %.0f s.", self.title, counted(len(waiting), "region"), time.perf_counter() - started
        )
        return fitted

"""Having a method fit a study: on which workers, and with which checkpoint."""

import time
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from threadpoolctl import threadpool_limits

from geosynth.errors import counted, enough_memory
from geosynth.geo.layers import read_zones
from geosynth.geo.regions import Tiling
from geosynth.model.method import Process
from geosynth.model.specification import Specification
from geosynth.options import Settings
from geosynth.parallel.executor import Executor, Task, cores
from geosynth.pipeline.methods import METHODS
from geosynth.pipeline.reading.study import Study
from geosynth.pipeline.storage.checkpoint import Checkpoint
from geosynth.progress import bar, log
from geosynth.records import Records


@enough_memory()
def fit_process(
    study: Study, records: Records, settings: Settings, specification: Specification, seed: int, title: str
) -> Process:
    """Fit to `records`, which are the study's own, or some of them, or smoothed ones."""
    executor, method = Executor(cores(settings.workers), settings.scheduler), METHODS[specification.method]
    tiling = Tiling(given_regions(study, settings), study.region_size(settings))
    with threadpool_limits(1):
        fit = method.fit(study.marks, records, specification, study.support, tiling, seed)
        if fit.key is None:
            return fit.gather(executor.in_order(title, fit.tasks))
        checkpoint = Checkpoint(settings.checkpoint).of(fit.key)
        return fit.gather(_fit_regions(fit.tasks, executor, checkpoint, title))


def given_regions(study: Study, settings: Settings) -> Sequence[Any] | None:
    if settings.regions is None:
        return None
    return read_zones(settings.regions, study.projection, "the regions").geometries


def _fit_regions(tasks: Sequence[Task], executor: Executor, checkpoint: Checkpoint, title: str) -> list[Any]:
    """Each task's result. Those that an interrupted fit left in the checkpoint are reused."""
    fitted = [checkpoint.recall(number) for number in range(len(tasks))]
    waiting = [number for number, region in enumerate(fitted) if region is None]
    if len(waiting) < len(tasks):
        log.info("Resumed: %d of %d regions were already fitted.", len(tasks) - len(waiting), len(tasks))
    if not waiting:
        return fitted
    checkpoint.check()
    started = time.perf_counter()
    with closing(executor.each((number, tasks[number]) for number in waiting)) as finished:
        for number, result in bar(finished, len(waiting), f"{title} by region"):
            checkpoint.keep(number, result)
            fitted[number] = result
    log.info("%s: %s took %.0f s.", title, counted(len(waiting), "region"), time.perf_counter() - started)
    return fitted

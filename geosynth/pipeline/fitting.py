"""Carrying out a plan's fit: on which workers, with which checkpoint, and whether its chains mixed."""

import time
from collections.abc import Sequence
from contextlib import closing
from itertools import compress
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from geosynth import options, settings_file
from geosynth.errors import InputError, Note, counted, enough_memory
from geosynth.io.names import listed
from geosynth.model.method import Process
from geosynth.model.partial import Kept, keep
from geosynth.parallel.executor import Executor, Task, cores
from geosynth.pipeline.fitted import REAL_TOO, ExactPlaces, Fitted, convergence_table
from geosynth.pipeline.pairing import real_too
from geosynth.pipeline.plan import Plan
from geosynth.pipeline.replicates import Replicates
from geosynth.pipeline.storage.checkpoint import Checkpoint
from geosynth.progress import bar, log, tell
from geosynth.records import Records


def fit(plan: Plan, smoothed: Records | None = None) -> Fitted:
    """Fit to the study's records, or to `smoothed`, which are those with some of them moved."""
    study, specification = plan.study, plan.specification
    process = fit_process(plan, plan.history.new(study.records if smoothed is None else smoothed), "Fitting")
    exact = None if study.pool is None else ExactPlaces.of(study.pool.xy, study.pool.source_xy)
    if specification.location_kept:
        exact = ExactPlaces.of(study.records.xy, study.source_xy)
    facts, notes = plan.facts(), _convergence_notes(process)
    if len(process.regions) > 1:
        facts["Regions"] = f"{len(process.regions):,}, fitted one by one and blended"
    if process.guarantee is not None:
        facts["Guarantee"] = str(process.guarantee)
    kept = keep(process, study.records)
    for number, name in enumerate(_real_too(plan, process, kept), start=1):
        facts[f"{REAL_TOO}{number}"] = name
        note = Note(f"'{name}' follows from columns that stay real, and so is real too.", warning=True)
        notes += [note] * (note not in plan.notes)
    notes += _unused_covariates(plan, process)
    tell(notes)
    return Fitted(
        process=process,
        kept=kept,
        marks=study.marks,
        projection=study.projection,
        area=study.area,
        public_area=study.public_area,
        places=tuple(study.places.items()),
        exact=exact,
        facts=tuple(facts.items()),
        notes=(*plan.notes, *notes),
        settings=settings_file.dump(None, plan.settings, options.FIT),
        zones=study.support.zones,
        linked=study.linked,
    )


def _real_too(plan: Plan, process: Process, kept: Kept | None) -> list[str]:
    """Rules of many kinds can fix a column, so one replicate is drawn to see."""
    if kept is None:
        return []
    real = plan.specification.kept_names
    with threadpool_limits(1):
        fixed = real_too(plan.study, Replicates(process, kept, 1, plan.seed)[0], real)
    if plan.specification.location_kept and {*real, *fixed} >= {*plan.study.marks.names}:
        raise InputError(
            "All that --synthesize names follows from what stays real, so the real records would be released "
            "as they are. Synthesise more of the columns, or the location."
        )
    return fixed


def _unused_covariates(plan: Plan, process: Process) -> list[Note]:
    """A warning of the columns that `hide_from_covariates` set to zero."""
    if process.guarantee is not None:  # The noise hides them.
        return []
    layers = plan.study.support.covariates
    unused = np.zeros(len(layers.names), bool)
    for domain in (region.domain for region in process.regions):
        unused |= layers.at(domain.sites.xy).any(axis=0) & ~domain.covariates_at(slice(None)).layers.any(
            axis=0
        )
    if not unused.any():
        return []
    where = " in some regions" * (len(process.regions) > 1)
    names = listed(compress(layers.names, unused))
    return [Note(f"Too few people stand behind these covariates, which are not used{where}: {names}.", True)]


@enough_memory()
def fit_process(plan: Plan, records: Records, title: str) -> Process:
    """`records` are the study's own, or some of them, or smoothed ones. `title` heads the progress bar."""
    study, settings = plan.study, plan.settings
    executor = Executor(cores(settings.workers), settings.scheduler)
    with threadpool_limits(1):
        delayed = plan.method.fit(
            study.marks, records, plan.specification, study.support, plan.tiling(), plan.seed
        )
        if delayed.key is None:
            return delayed.gather(executor.in_order(title, delayed.tasks))
        checkpoint = Checkpoint(settings.checkpoint).of(delayed.key)
        return delayed.gather(_fit_regions(delayed.tasks, executor, checkpoint, title))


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


def _convergence_notes(process: Process) -> list[Note]:
    poor, length = convergence_table(process).query("poor"), process.specification.length
    return [
        Note(
            f"The sampler has not settled for the {row.part} (R-hat up to {row.rhat_max:.2f}, effective "
            f"sample size down to {row.ess_min:.0f}), so pooled intervals may be too narrow. "
            f"Run it for longer with --draws {4 * length.draws * length.thin}.",
            warning=True,
        )
        for row in poor.itertuples()
    ]

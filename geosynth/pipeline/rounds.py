"""Fit, draw and audit, smoothing further until the steward's ceilings are met."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from geosynth import randomness
from geosynth.audit.result import AuditResult
from geosynth.errors import Note
from geosynth.limits import FEWEST_KNOTS
from geosynth.model.specification import Specification
from geosynth.parallel.executor import Executor, cores
from geosynth.pipeline.auditing import measure, report_of
from geosynth.pipeline.fitted import Fitted
from geosynth.pipeline.fitting import fit
from geosynth.pipeline.holdout import Refit, file_holdouts, refit_half, replicates_to_draw
from geosynth.pipeline.plan import Plan
from geosynth.pipeline.publishing import Publisher
from geosynth.pipeline.replicates import Replicates, on_disk
from geosynth.progress import log, tell
from geosynth.protection.ceilings import (
    COARSER,
    LESS_DETAIL,
    MOST_ROUNDS,
    landing_points,
    remedy,
    shared_in_units,
    smooth,
)
from geosynth.records import Records
from geosynth.report import Report


@dataclass(frozen=True, repr=False)
class Round:
    """One fit, its replicates and their audit. That covers any published rows which they are appended to."""

    fitted: Fitted
    replicates: Sequence[Records]
    audit: AuditResult
    notes: tuple[Note, ...]


def attempt(
    plan: Plan,
    scratch: Path,
    smoothed: Records | None = None,
    publisher: Publisher | None = None,
    outsiders: Records | None = None,
    keep: Callable[[Fitted], None] = lambda fitted: None,
) -> Round:
    """One round. With `outsiders`, membership is tested on the replicates themselves as well.

    `keep` is given the fit once it has drawn its replicates, and again with the ceilings that it broke.
    """
    settings = plan.settings
    # A refit by region keeps all workers busy by itself. A single one goes on beside the main fit.
    aside = settings.membership and not plan.regional and settings.scheduler is None
    refit = partial(_refit, plan.alone() if aside else plan, scratch / "holdout", smoothed)
    with Executor(cores(settings.workers) if aside else 1).meanwhile(refit) as refitted:
        fitted = fit(plan, smoothed)
        wanted = Replicates(fitted.process, fitted.kept, replicates_to_draw(plan, fitted), plan.seed)
        drawn = on_disk(wanted, scratch / "replicates", cores(settings.workers))
        keep(fitted)
        replicates = drawn[: settings.replicates]
        if publisher is not None:
            publisher.start(fitted, replicates)
        half, notes = refitted()
    tell(notes)
    holdouts = file_holdouts(plan.study, outsiders, replicates)
    if half is not None:
        store = partial(on_disk, folder=scratch / "reference", workers=1)
        holdouts.append(half.calibrated(fitted, drawn, plan.seed, store))
    findings = measure(
        plan.study,
        plan.history.released(replicates),
        plan.context,
        holdouts,
        settings,
        plan.history.published,
    )
    keep(fitted := replace(fitted, breaches=tuple(map(str, findings.breaches))))
    return Round(fitted, replicates, findings, (*fitted.notes, *notes))


def _refit(plan: Plan, folder: Path, smoothed: Records | None) -> tuple[Refit | None, list[Note]]:
    if not plan.settings.membership:
        return None, []

    def store(drawn: Sequence[Records], number: int) -> Sequence[Records]:
        return on_disk(drawn, folder.with_name(f"{folder.name}{number or ''}"), cores(plan.settings.workers))

    return refit_half(plan, plan.settings.replicates, smoothed, store)


def meet_ceilings(
    plan: Plan, scratch: Path, publisher: Publisher, keep: Callable[[Fitted], None]
) -> tuple[Fitted, Sequence[Records], Report]:
    """The first round that needs no remedy, or else the last one tried, with what its report tells."""
    # Without ceilings the first round is the release. A large one is slow to write, so that starts at once.
    early = publisher if plan.regional and not plan.context.ceilings else None
    real, last = plan.study.records, attempt(plan, scratch, publisher=early, keep=keep)
    blur, rows, landing = np.zeros(len(real)), [_row(last.audit, 0)], None
    while plan.context.ceilings and len(rows) < MOST_ROUNDS:
        found, specification = last.audit, plan.specification
        if (step := remedy(found, blur, plan.context.extent, specification.location_kept)) is None:
            break
        log.info("%s", " ".join([*map(str, found.breaches), f"Smoothing further (round {len(rows)})."]))
        if step.coarser:
            plan = replace(plan, specification=_coarser(specification))
        if landing is None:
            landing = landing_points(plan.history.released(last.replicates))
        linked = bool(plan.context.linked)
        blur = shared_in_units(step.blur, real) if linked else step.blur
        smoothed = smooth(real, blur, landing, randomness.generator(plan.seed, "smoothing"), linked)
        last = attempt(plan, scratch, smoothed, keep=keep)
        rows.append(_row(last.audit, int(np.count_nonzero(blur))))
    report = report_of(
        plan.study, plan.history.released(last.replicates), last.audit, plan.settings, last.fitted
    )
    report = replace(report, lineage=plan.history.lineage)
    history = pd.DataFrame(rows).rename_axis("round") if len(rows) > 1 else None
    report = replace(report, notes=last.notes, released=not last.audit.breaches, smoothing=history)
    return last.fitted, last.replicates, report


def _coarser(specification: Specification) -> Specification:
    """A model that learns less."""
    return replace(
        specification,
        detail=LESS_DETAIL * specification.detail,
        finest=COARSER * specification.finest,
        knots=max(int(LESS_DETAIL * specification.knots), FEWEST_KNOTS),
    )


def _row(found: AuditResult, smoothed: int) -> dict[str, float]:
    broken, over = len(found.breaches), int(found.risk.over_ceiling.sum())
    return {"ceilings_broken": broken, "smoothed": smoothed, "over_ceiling": over, **found.headline()}

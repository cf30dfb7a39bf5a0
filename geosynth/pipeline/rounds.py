"""Fit, draw and audit, smoothing further until the steward's ceilings are met."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from geosynth import randomness
from geosynth.audit.context import Context
from geosynth.audit.findings import Findings
from geosynth.errors import Note
from geosynth.limits import FEWEST_KNOTS
from geosynth.model.specification import Specification
from geosynth.parallel.executor import Executor, cores
from geosynth.pipeline.auditing import measure
from geosynth.pipeline.fitted import Fitted
from geosynth.pipeline.holdout import Refit, against, refit_half, replicates_to_draw
from geosynth.pipeline.outputs.public import Publisher
from geosynth.pipeline.plan import Plan
from geosynth.pipeline.replicates import Replicates, on_disk
from geosynth.progress import log, tell
from geosynth.protection.ceilings import COARSER, LESS_DETAIL, MOST_ROUNDS, landing_points, remedy, smooth
from geosynth.records import Records


@dataclass(frozen=True, repr=False)
class Outcome:
    """`history` has a row per round, if there was more than one."""

    fitted: Fitted
    replicates: Sequence[Records]
    findings: Findings
    notes: tuple[Note, ...]
    history: pd.DataFrame | None = None


def attempt(
    plan: Plan,
    context: Context,
    scratch: Path,
    smoothed: Records | None = None,
    publisher: Publisher | None = None,
    outsiders: Records | None = None,
    keep: Callable[[Fitted], None] = lambda fitted: None,
) -> Outcome:
    """One round. With `outsiders`, membership is tested on the replicates themselves as well.

    `keep` is given the fit once it has drawn its replicates, and again with the ceilings that it broke.
    """
    settings = plan.settings
    # A refit by region keeps all workers busy by itself. A single one goes on beside the main fit.
    aside = settings.membership and not plan.regional and settings.scheduler is None
    refit = partial(_refit, plan.alone() if aside else plan, scratch / "holdout", smoothed)
    with Executor(cores(settings.workers) if aside else 1).meanwhile(refit) as refitted:
        fitted = plan.fit(smoothed)
        wanted = Replicates(fitted.process, fitted.kept, replicates_to_draw(plan, fitted), plan.seed)
        drawn = on_disk(wanted, scratch / "replicates", cores(settings.workers))
        keep(fitted)
        replicates = drawn[: settings.replicates]
        if publisher is not None:
            publisher.start(fitted, replicates)
        half, notes = refitted()
    tell(notes)
    holdouts = against(plan.study, outsiders, replicates)
    if half is not None:
        holdouts.append(half.calibrated(fitted, drawn, plan.seed))
    findings = measure(plan.study, replicates, context, holdouts, settings)
    keep(fitted := replace(fitted, breaches=tuple(map(str, findings.breaches))))
    return Outcome(fitted, replicates, findings, (*fitted.notes, *notes))


def _refit(plan: Plan, folder: Path, smoothed: Records | None) -> tuple[Refit | None, list[Note]]:
    if not plan.settings.membership:
        return None, []
    store = partial(on_disk, folder=folder, workers=cores(plan.settings.workers))
    return refit_half(plan, plan.settings.replicates, smoothed, store)


def meet_ceilings(
    plan: Plan, context: Context, scratch: Path, publisher: Publisher, keep: Callable[[Fitted], None]
) -> Outcome:
    """The first round that meets the ceilings, or else the last one tried."""
    if not context.ceilings:
        # The first round is then the release. A large one is slow to write, so that starts before the audit.
        return attempt(plan, context, scratch, publisher=publisher if plan.regional else None, keep=keep)
    real, outcome = plan.study.records, attempt(plan, context, scratch, keep=keep)
    blur, rows, landing = np.zeros(len(real)), [_row(outcome, 0)], None
    while len(rows) < MOST_ROUNDS:
        found, specification = outcome.findings, plan.specification
        if (step := remedy(found, blur, context.extent, specification.location_kept)) is None:
            break
        log.info("%s", " ".join([*map(str, found.breaches), f"Smoothing further (round {len(rows)})."]))
        if step.coarser:
            plan = replace(plan, specification=_coarser(specification))
        if landing is None:
            landing = landing_points(outcome.replicates)
        blur = step.blur
        smoothed = smooth(real, blur, landing, randomness.generator(plan.seed, "smoothing"))
        outcome = attempt(plan, context, scratch, smoothed, keep=keep)
        rows.append(_row(outcome, int(np.count_nonzero(blur))))
    return replace(outcome, history=pd.DataFrame(rows).rename_axis("round") if len(rows) > 1 else None)


def _coarser(specification: Specification) -> Specification:
    """A model that learns less."""
    return replace(
        specification,
        detail=LESS_DETAIL * specification.detail,
        finest=COARSER * specification.finest,
        knots=max(int(LESS_DETAIL * specification.knots), FEWEST_KNOTS),
    )


def _row(outcome: Outcome, smoothed: int) -> dict[str, float]:
    found = outcome.findings
    broken, over = len(found.breaches), int(found.risk.over_ceiling.sum())
    return {"ceilings_broken": broken, "smoothed": smoothed, "over_ceiling": over, **found.headline()}

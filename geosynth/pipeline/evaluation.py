"""The audit of points that are already made, by us or by any other tool."""

from dataclasses import replace
from typing import Any

import numpy as np

from geosynth.audit.assess import check_provenance
from geosynth.marks.missing import is_date_code
from geosynth.marks.schema import Marks
from geosynth.options import Settings
from geosynth.pipeline import rasters
from geosynth.pipeline.auditing import check_formulas, context_of, measure, report_of
from geosynth.pipeline.fitted import Fitted
from geosynth.pipeline.history import History
from geosynth.pipeline.holdout import file_holdouts, read_outsiders, refit_half
from geosynth.pipeline.pairing import is_shuffled
from geosynth.pipeline.plan import Plan, announce, describe
from geosynth.pipeline.reading.released import align
from geosynth.pipeline.reading.study import Study, prepare
from geosynth.progress import tell
from geosynth.protection.thresholds import CROWD
from geosynth.report import Report


def audit_points(
    real: Any, synthetic: Any, settings: Settings, fitted: Fitted | None, holdout: Any
) -> tuple[Study, Report]:
    """`fitted` is the model behind `synthetic`, and `holdout` has real records that it never saw."""
    settings = settings if fitted is None else _with_true_periods(settings, fitted.marks)
    study = prepare(real, settings, None if fitted is None else fitted.marks)
    context, facts = context_of(study, settings), describe(study)
    replicates, notes = align(synthetic, study, settings)
    history, said = History.of(study, context, settings)
    facts, notes = facts | history.facts(), (*notes, *said)
    announce(facts, (*study.notes, *notes))
    check_formulas(study, settings)
    outsiders, told = read_outsiders(holdout, study, settings)
    holdouts = file_holdouts(study, outsiders, replicates, history)
    if fitted is not None and settings.membership:
        # The refit learns the zones that the model did, whichever the audit compares.
        zoned = replace(study, support=replace(study.support, zones=fitted.zones))
        plan = Plan(zoned, settings, fitted.process.specification, context, (), history).seeded()
        half, said = refit_half(plan, len(replicates))
        told += said
        if half is not None:
            holdouts.append(half.calibrated(fitted, replicates, plan.seed))
    tell(told)
    found = measure(study, replicates, context, holdouts, settings, history.published)
    report = report_of(study, replicates, found, settings, fitted)
    report = replace(report, facts={**report.facts, **history.facts()}, lineage=history.lineage)
    notes = (*study.notes, *notes, *told)
    if fitted is None:
        # A model's rows are exchangeable, but each of a mask's is somebody's.
        found = replace(found, unpaired=bool(context.kept and is_shuffled(study, replicates, context.kept)))
        return study, replace(report, audit=found, facts=facts, notes=notes)
    surfaces, failures = rasters.fitted_maps(fitted, settings.workers)
    tell(failures)
    return study, replace(
        report,
        audit=check_provenance(found, study.records, replicates, settings.seed or 0),
        surface=surfaces.backdrop() if surfaces else None,
        notes=(*notes, *fitted.notes),
    )


def _with_true_periods(settings: Settings, marks: Marks) -> Settings:
    """An older model may have 9999 among its years, which is read as a code unless --missing says not to."""
    periods = {mark.column: mark.first_days for mark in marks.categorical if mark.period}
    true = {name: () for name, days in periods.items() if is_date_code(np.repeat(days, CROWD)).any()}
    return replace(settings, missing={**true, **settings.missing})

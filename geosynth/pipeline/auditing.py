"""Setting up the audit of a study: its thresholds, its pairing of rows and its regressions."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from geosynth import randomness
from geosynth.audit.assess import AuditResult, assess
from geosynth.audit.combining import Rule
from geosynth.audit.context import Context, Holdout
from geosynth.audit.regression import names_in, regress_tables, split_family
from geosynth.errors import InputError, Note
from geosynth.geo.covariates import read_raw_covariates
from geosynth.geo.layers import read_zones
from geosynth.marks.missing import MissingCodes
from geosynth.model.specification import kept_names
from geosynth.model.specify import kept_parts, numeric_mark
from geosynth.options import Settings
from geosynth.parallel.executor import Executor
from geosynth.pipeline.fitted import Fitted, convergence_table
from geosynth.pipeline.formulas import PlaceColumn, place_columns
from geosynth.pipeline.methods import METHODS
from geosynth.pipeline.reading.readers import reader_for
from geosynth.pipeline.reading.study import Study
from geosynth.progress import reporter, tell
from geosynth.records import LOCATION, Array, Records
from geosynth.report import Report


def context_of(study: Study, settings: Settings) -> Context:
    marks = study.marks
    zones = None if settings.zones is None else read_zones(settings.zones, study.projection)
    return Context(
        area=study.area,
        categorical={mark.name: mark.labels for mark in marks.categorical},
        numeric=tuple(mark.name for mark in marks.numeric),
        times=marks.times,
        periods={mark.name: mark.first_days for mark in marks.categorical if mark.period},
        close=settings.close,
        similar={numeric_mark(marks, name, "--similar"): gap for name, gap in settings.similar.items()},
        edge_correction=settings.edge_correction,
        zones=None if zones is None else (zones.labels, zones.geometries),
        pool=None if study.pool is None else study.pool.xy,
        kept=kept_names(marks.names, *kept_parts(marks, settings)) or None,
        ceilings=settings.ceilings,
        rule=_rule(settings),
    )


def _rule(settings: Settings) -> Rule:
    return METHODS[settings.method_name].combining_rule


def measure(
    study: Study,
    replicates: Sequence[Records],
    context: Context,
    holdouts: Sequence[Holdout],
    settings: Settings,
) -> AuditResult:
    if not holdouts and "membership" in context.ceilings:
        raise InputError(
            "--max-membership cannot be checked without a hold-out. Give evaluate --holdout or --model, "
            "give run more records, or drop the ceiling."
        )
    if context.kept:
        context = replace(context, pairing=[_pairing(study, one, context.kept) for one in replicates])
    with reporter("Auditing") as report, threadpool_limits(1):
        seed = randomness.derived(settings.seed or 0, "audit")
        executor = Executor.for_records(len(study.records) * len(replicates), settings.workers)
        return assess(
            study.records,
            replicates,
            context,
            holdouts=holdouts,
            network=study.network,
            sources={name: source.distance for name, source in study.landmarks.items()},
            seed=seed,
            executor=executor,
            progress=report,
        )


def report_of(
    study: Study,
    replicates: Sequence[Records],
    found: AuditResult,
    settings: Settings,
    fitted: Fitted | None,
) -> Report:
    """What the report tells of this audit, and of the model behind it if that is at hand."""
    with threadpool_limits(1):
        tables = regressions(study, replicates, settings)
    report = Report(found, study.records, replicates[0], regressions=tables, columns=study.columns)
    if fitted is None:
        return report
    convergence, guarantee = convergence_table(fitted.process), fitted.process.guarantee
    return replace(report, facts=dict(fitted.facts), convergence=convergence, guarantee=guarantee)


def _pairing(study: Study, replicate: Records, kept: Sequence[str]) -> Array:
    """The real record behind each row. Rows that agree in all that was kept are exchangeable."""

    def keys(records: Records) -> Array:
        table = records.table[:, [name in kept for name in study.marks.names]]
        return np.column_stack([table, records.xy.round(2)]) if LOCATION in kept else table

    real, made = keys(study.records), keys(replicate)
    first, second = np.lexsort(real.T), np.lexsort(made.T)
    if len(real) != len(made) or not np.allclose(real[first], made[second], rtol=1e-6, equal_nan=True):
        raise InputError(
            f"A replicate does not hold the real records' own {', '.join(kept)}, so it is not the partial "
            "synthesis that --synthesize describes. Name every column that was changed."
        )
    pairing = np.empty(len(real), int)
    pairing[second] = first
    return pairing


def check_formulas(study: Study, settings: Settings) -> None:
    """A bad formula should not wait for the fit or the audit."""
    columns, notes = _formula_columns(study, settings)
    tell(notes)
    _fit_formulas(study, [study.records] * 2, settings, columns)


def regressions(study: Study, replicates: Sequence[Records], settings: Settings) -> dict[str, pd.DataFrame]:
    """Each of `--formulas`, fitted to the replicates and to the real records."""
    return _fit_formulas(study, replicates, settings, _formula_columns(study, settings)[0])


def _formula_columns(study: Study, settings: Settings) -> tuple[dict[str, PlaceColumn], list[Note]]:
    """What the formulas take from the place. A released column hides a covariate of its name."""
    if not settings.formulas:
        return {}, []
    names = {name for text in settings.formulas for name in names_in(split_family(text)[0])}
    released = {*study.marks.names, *study.places}
    covariates, _ = read_raw_covariates(
        settings, study.area, study.projection, MissingCodes(settings.missing)
    )
    hidden = sorted(names & released & {covariate.name for covariate in covariates})
    text = "In --formulas, '{}' is the released column. To use the covariate of that name, rename it."
    visible = [covariate for covariate in covariates if covariate.name not in released]
    labels = {name: places.label for name, places in study.places.items()}
    columns = place_columns(names, released, study.landmarks, visible)
    return {**labels, **columns}, [Note(text.format(name), warning=True) for name in hidden]


def _fit_formulas(
    study: Study, replicates: Sequence[Records], settings: Settings, columns: Mapping[str, PlaceColumn]
) -> dict[str, pd.DataFrame]:
    def table(records: Records, names: Collection[str]) -> pd.DataFrame:
        added = {name: column(records.xy) for name, column in columns.items() if name in names}
        return study.marks.decode(records).assign(**added)

    tables = {}

    def fit(text: str) -> None:
        formula, family = split_family(text)
        made = (table(records, names_in(formula)) for records in replicates)
        real = table(study.records, names_in(formula))
        tables[text] = regress_tables(formula, made, real, family, _rule(settings))

    # One record can make a formula fail, as a zero does under a logarithm.
    for text in settings.formulas:
        tell(reader_for(settings).check(fit, text))
    return tables

"""Setting up the audit of a study: its thresholds and its regressions."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd
from threadpoolctl import threadpool_limits

from geosynth import randomness
from geosynth.audit.assess import assess
from geosynth.audit.combining import Rule
from geosynth.audit.context import Context, Holdout
from geosynth.audit.regression import UNIT, names_in, regress_tables, split_family
from geosynth.audit.result import AuditResult
from geosynth.audit.utility.analyses import Verdict
from geosynth.errors import GeosynthWarning, InputError, Note, heeded
from geosynth.geo.covariates import RawCovariate, read_raw_covariates
from geosynth.geo.landmarks import AXES
from geosynth.marks.missing import MissingCodes
from geosynth.model.specification import kept_names
from geosynth.model.specify import kept_parts, numeric_mark
from geosynth.options import Settings
from geosynth.parallel.executor import Executor
from geosynth.pipeline.analyses import Analysis, read_analyses
from geosynth.pipeline.fitted import Fitted, convergence_table
from geosynth.pipeline.formulas import PlaceColumn, place_columns
from geosynth.pipeline.methods import METHODS
from geosynth.pipeline.pairing import pair_rows
from geosynth.pipeline.plain_formulas import PlainFactor
from geosynth.pipeline.reading.readers import reader_for
from geosynth.pipeline.reading.study import Study
from geosynth.progress import reporter, tell
from geosynth.records import Records
from geosynth.report import Report
from geosynth.times import CLOCK, to_stamps


def context_of(study: Study, settings: Settings) -> Context:
    marks, zones = study.marks, study.zones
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
        places={name: (one.labels, one.number) for name, one in study.places.items()},
        pool=None if study.pool is None else study.pool.xy,
        kept=kept_names(marks.names, *kept_parts(marks, settings)) or None,
        ceilings=settings.ceilings,
        rule=_rule(settings),
        coded={label.name: name for name, label in marks.coded.items()},
        linked=study.linked,
    )


def _rule(settings: Settings) -> Rule:
    return METHODS[settings.method_name].combining_rule


def measure(
    study: Study,
    replicates: Sequence[Records],
    context: Context,
    holdouts: Sequence[Holdout],
    settings: Settings,
    earlier: Mapping[str, Sequence[Records]] | None = None,
) -> AuditResult:
    if not holdouts and "membership" in context.ceilings:
        raise InputError(
            "--max-membership cannot be checked without a hold-out. Give evaluate --holdout or --model, "
            "give run more records, or drop the ceiling."
        )
    if context.kept:
        context = replace(context, pairing=[pair_rows(study, one, context.kept) for one in replicates])
    with reporter("Auditing") as report, threadpool_limits(1):
        seed = randomness.derived(settings.seed or 0, "audit")
        executor = Executor.for_records(len(study.records) * len(replicates), settings.workers)
        return assess(
            study.records,
            replicates,
            context,
            holdouts=holdouts,
            earlier=earlier,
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
        formulas = _Formulas(study, settings)
        tables, verdicts = formulas.regressions(replicates), formulas.verdicts(replicates, _GOES_ON)
    report = Report(
        found,
        study.records,
        replicates[0],
        regressions=tables,
        verdicts=verdicts,
        columns=study.columns,
        left_out=study.left_out,
        title=settings.title or "",
        recipients=settings.recipients or "",
    )
    if fitted is None:
        return report
    convergence, guarantee = convergence_table(fitted.process), fitted.process.guarantee
    return replace(report, facts=dict(fitted.facts), convergence=convergence, guarantee=guarantee)


def check_formulas(study: Study, settings: Settings) -> None:
    """A bad formula should not wait for the fit or the audit."""
    formulas = _Formulas(study, settings)
    tell(formulas.notes)
    formulas.regressions([study.records] * 2)
    for text, verdict in formulas.verdicts([study.records]).items():
        if len(verdict.table) and not verdict.table.clear.any():
            tell([Note(_NO_EFFECT.format(text), warning=True)])


_NO_EFFECT = "The real records show no clear effect in --keep {!r}, so the audit cannot show that it holds."
_GOES_ON = "The audit goes on without that analysis of --keep."
_HIDDEN = "In a formula, '{}' is the released column. To use the covariate of that name, rename it."


def analyses_of(study: Study, settings: Settings) -> list[Analysis]:
    """Those of `--keep`. They depend on the marks and the public layers, and on no record."""
    return _Formulas(study, replace(settings, formulas=())).analyses


class _Formulas:
    """Those of `--formulas` and `--keep`, with what they take from the place."""

    def __init__(self, study: Study, settings: Settings) -> None:
        self._study, self._settings = study, settings
        covariates: Sequence[RawCovariate] = ()
        if settings.formulas or settings.keep:
            missing = MissingCodes(settings.missing)
            covariates, _ = read_raw_covariates(settings, study.area, study.projection, missing)
        layers, released = {one.name for one in covariates}, {*study.marks.names, *study.places}
        of_place = [*study.places, *study.landmarks, *layers, *AXES]
        self.analyses = read_analyses(settings.keep, study.marks, of_place, study.places)
        names = {name for text in settings.formulas for name in names_in(split_family(text)[0])}
        names = names.union(*(analysis.names for analysis in self.analyses))
        # A released column hides a covariate of its name.
        self.notes = [Note(_HIDDEN.format(name), warning=True) for name in sorted(names & released & layers)]
        visible = [covariate for covariate in covariates if covariate.name not in released]
        self._columns: dict[str, PlaceColumn] = {name: own.label for name, own in study.places.items()}
        self._columns |= place_columns(names, released, study.landmarks, visible)

    def regressions(self, replicates: Sequence[Records]) -> dict[str, pd.DataFrame]:
        """Each of `--formulas`, fitted to the replicates and to the real records."""
        tables = {text: self._fit(*split_family(text), replicates) for text in self._settings.formulas}
        return {text: table for text, table in tables.items() if len(table)}

    def verdicts(self, replicates: Sequence[Records], waived: str = "") -> dict[str, Verdict]:
        """Likewise each of `--keep`. If a sentence says why that is `waived`, a failed fit only warns."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r".* could not be estimated", GeosynthWarning)  # It is judged.
            tables = {
                one.text: self._fit(one.formula, one.family, replicates, True, waived)
                for one in self.analyses
            }
        return {text: Verdict.of(table) if len(table) else Verdict(table) for text, table in tables.items()}

    def _fit(
        self,
        formula: str,
        family: str | None,
        replicates: Sequence[Records],
        plain: bool = False,
        waived: str = "",
    ) -> pd.DataFrame:
        """It is empty if the fit failed, and that may not stop the job."""
        names, marks, table = names_in(formula), self._study.marks, pd.DataFrame()

        def frame(records: Records) -> pd.DataFrame:
            added = {name: column(records.xy) for name, column in self._columns.items() if name in names}
            for name, values in zip(marks.names[len(marks.categorical) :], records.values.T, strict=True):
                # A code in place of a date is no date, and a time of day counts in hours.
                if plain and name in marks.times:
                    added[name] = 24 * values if marks.times[name] == CLOCK else to_stamps(values)
            if self._study.linked:
                added[UNIT] = records.person_number
            return marks.decode(records).assign(**added)

        def fit() -> None:
            nonlocal table
            made, real, rule = map(frame, replicates), frame(self._study.records), _rule(self._settings)
            table = regress_tables(formula, made, real, family, rule, factor=PlainFactor if plain else None)

        # One record can make a formula fail, as a zero does under a logarithm.
        tell(heeded(fit, reader_for(self._settings).waived or waived))
        return table

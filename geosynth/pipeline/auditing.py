"""Setting up the audit of a study: its thresholds, its pairing of rows and its regressions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from geosynth import seeds
from geosynth.audit.assess import assess
from geosynth.audit.combining import regress
from geosynth.audit.context import Context, Holdout
from geosynth.audit.findings import Findings
from geosynth.errors import InputError
from geosynth.methods.shared.specification import kept_names
from geosynth.methods.shared.specify import kept_parts, numeric_mark
from geosynth.pipeline.progress import reporter
from geosynth.pipeline.reading.study import Study
from geosynth.pipeline.workers.parallel import Workers
from geosynth.records import LOCATION, Array, Records
from geosynth.settings import Settings
from geosynth.space.layers import read_zones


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
    )


def measure(
    study: Study,
    replicates: Sequence[Records],
    context: Context,
    holdouts: Sequence[Holdout],
    settings: Settings,
) -> Findings:
    if not holdouts and "membership" in context.ceilings:
        raise InputError(
            "--max-membership cannot be checked without a hold-out. Give evaluate --holdout or --model, "
            "give run more records, or drop the ceiling."
        )
    if context.kept:
        context = replace(context, pairing=[_pairing(study, one, context.kept) for one in replicates])
    with reporter("Auditing") as report, threadpool_limits(1):
        seed = seeds.derived(settings.seed or 0, "audit")
        run = Workers.for_records(len(study.records) * len(replicates), settings.workers).stream
        real = study.records
        return assess(real, replicates, context, holdouts=holdouts, seed=seed, run=run, progress=report)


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


def regressions(study: Study, replicates: Sequence[Records], settings: Settings) -> dict[str, pd.DataFrame]:
    """Each of `--formulas`, fitted to the replicates and to the real records."""

    def table(records: Records) -> pd.DataFrame:
        labels = {name: places.label(records.xy) for name, places in study.places.items()}
        return study.marks.decode(records).assign(**labels)

    tables = {}
    for text in settings.formulas:
        family, colon, formula = text.partition(":")
        if not colon or "~" in family:
            family, formula = "gaussian", text
        made = (table(records) for records in replicates)
        tables[text] = regress(formula.strip(), made, table(study.records), family=family.strip().lower())
    return tables

"""The later queries, in their order: the size, where the records are, and then each variable."""

from dataclasses import replace

import numpy as np

from geosynth.methods.private.answers import (
    MeasuredMarks,
    Measurements,
    PlaceCounts,
)
from geosynth.methods.private.axes import AtSite, Coarsened, Unlisted
from geosynth.methods.private.measuring import weights
from geosynth.methods.private.measuring.asking import Answer, Respondent, pooled
from geosynth.methods.private.measuring.layer_survey import (
    layer_queries,
    on_streets,
    strata_of,
    with_public_curves,
)
from geosynth.methods.private.measuring.place_survey import count_cells
from geosynth.methods.private.measuring.second_uses import row_sums, with_seasons
from geosynth.methods.private.measuring.variable_plan import plan_variables
from geosynth.methods.private.measuring.variable_survey import VariableSurvey
from geosynth.methods.shared.specification import Specification
from geosynth.support.cells import Cells
from geosynth.support.interface import Support
from geosynth.support.street_support import Streets

# The share of the tables' epsilon that goes to the first query, of the size.
SIZE_SHARE = 0.025
# The chance that noise alone has "Other" drawn in a column in which nobody has it.
FALSE_OTHER = 0.002
FEWEST_RECORDS = 20


def survey_tables(
    curator: Respondent,
    marks: MeasuredMarks,
    support: Support,
    specification: Specification,
    epsilon: float,
    cap: int,
    seed: np.random.SeedSequence,
) -> Measurements:
    sizes, levels = _size_and_levels(curator, marks, SIZE_SHARE * epsilon)
    size = _best_total([sizes])
    plan = plan_variables(marks, levels, specification.impossible, size * epsilon / cap)
    support = with_public_curves(support)
    rounds = np.array(weights.PLACE_ROUNDS) * (weights.UNDER_BASE_MEASURE if _has_base(support) else 1)
    total = rounds.sum() + weights.MAP_LAYER * layer_queries(support)
    unit = (1 - SIZE_SHARE) * epsilon / (total + sum(one.weight(len(support.landmarks)) for one in plan))
    counted, detail = count_cells(
        curator, support, size, specification.finest, list(unit * rounds), cap, seed
    )
    sites = (detail or counted[-1]).sites
    at_site = AtSite(support, replace(sites, covariates=support.covariates.at(sites.xy)))
    if isinstance(support, Streets):
        sites = on_streets(curator, support, sites, len(plan[0].classes), 2 * unit * weights.MAP_LAYER)
    strata = strata_of(support, sites)
    by_layer = [
        curator.counts(f"places: {one.name}", unit * weights.MAP_LAYER, Coarsened(at_site, one.part_of))
        for one in strata
    ]
    size = _best_total([sizes, *(one.answer for one in counted), *by_layer])
    layers = [(one, answer) for one, answer in zip(strata, by_layer, strict=True) if one.shapes_marks]
    survey = VariableSurvey(curator, unit, cap, size, counted[-1], sites, at_site, layers, [], [])
    tables = [survey.measure(one) for one in plan]
    tables[0] += tuple(row_sums(plan, tables))
    tables = with_seasons(plan, tables)
    covariates = [np.empty((len(sites), 0)), *(one.covariates for one in strata)]
    return Measurements(
        size=size,
        cells=counted[-1].cells,
        sites=replace(sites, covariates=np.hstack(covariates).astype(np.float32)),
        shapes_marks=np.array([one.shapes_marks for one in strata for _ in one.covariates.T], bool),
        places=(
            *(one.for_sites(sites) for one in counted),
            *(PlaceCounts(*answer, one.part_of) for one, answer in zip(strata, by_layer, strict=True)),
        ),
        detail=None if detail is None else detail.for_sites(sites),
        variables=tuple(survey.variables),
        tables=tuple(tables),
    )


def _has_base(support: Support) -> bool:
    return not isinstance(support, Cells) or support.population is not None


def _size_and_levels(
    curator: Respondent, marks: MeasuredMarks, epsilon: float
) -> tuple[Answer, dict[int, list[int]]]:
    """Counts that add up to the size; and each label's levels, without an "Other" that few or none have."""
    other = np.array(marks.other, int)
    columns = np.flatnonzero(other >= 0)
    answer = curator.counts("size, and unlisted labels", epsilon, Unlisted(columns, other[columns]))
    is_held = answer.counts > answer.scale * np.log(0.5 / FALSE_OTHER)
    levels = {}
    for column, held in zip(columns.tolist(), is_held, strict=False):
        codes = list(range(len(marks.categorical[column].levels)))
        levels[column] = [code for code in codes if held or code != other[column]] or codes
    return answer, levels


def _best_total(answers: list[Answer]) -> int:
    return max(round(pooled(answers)[0]), FEWEST_RECORDS)

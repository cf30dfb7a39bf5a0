"""The later queries, in their order: the size, where the records are, and then each variable."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from geosynth.geo.streets.support import Streets
from geosynth.geo.support.base import Sites, Support
from geosynth.geo.support.cells import Cells
from geosynth.model.specification import Specification
from geosynth.privacy.measurements import (
    EVERYONE,
    PLACE,
    SEVERAL,
    MeasuredMarks,
    Measurements,
    NoisyTable,
    PlaceCounts,
    Term,
    TermTable,
    Variable,
)
from geosynth.privacy.partitions import (
    NOT_COUNTED,
    AtSite,
    Coarsened,
    Intervals,
    LabelSets,
    Partition,
    Unlisted,
)
from geosynth.privacy.queries import Answer, CuratorInterface, budget, pooled
from geosynth.privacy.queries.contrasts import Contrasts, contrasts_of, has_seasons, month_shares
from geosynth.privacy.queries.places import (
    CellCounts,
    Strata,
    count_cells,
    count_zones,
    layer_queries,
    on_streets,
    strata_of,
    with_public_curves,
    zone_weights,
    zones_of,
)
from geosynth.privacy.queries.variables import (
    LAYERS,
    MOST_TERM_CELLS,
    ZONES,
    PlannedTerm,
    PlannedVariable,
    plan_variables,
    term_labels,
    with_terms,
)
from geosynth.records import Array

# The share of the tables' epsilon that goes to the first query, of the size.
SIZE_SHARE = 0.025
# The chance that noise alone has "Other" drawn in a column in which nobody has it.
FALSE_OTHER = 0.002
FEWEST_RECORDS = 20


def measure_tables(
    curator: CuratorInterface,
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
    plan = with_terms(plan, specification.interactions)
    support = with_public_curves(support)
    rounds = np.array(budget.PLACE_ROUNDS) * (budget.UNDER_BASE_MEASURE if _has_base(support) else 1)
    total = rounds.sum() + budget.MAP_LAYER * layer_queries(support)
    total += sum(one.weight(len(support.landmarks)) for one in plan)
    by_zone = zone_weights(support.zones, size * epsilon / cap / total)
    unit = (1 - SIZE_SHARE) * epsilon / (total + sum(by_zone.values()))
    counted, detail = count_cells(
        curator, support, size, specification.finest, list(unit * rounds), cap, seed
    )
    sites = (detail or counted[-1]).sites
    at_site = AtSite(support, replace(sites, covariates=support.covariates.at(sites.xy)))
    if isinstance(support, Streets):
        sites = on_streets(curator, support, sites, len(plan[0].classes), 2 * unit * budget.MAP_LAYER)
    strata = strata_of(support, sites)
    by_layer = [
        curator.counts(f"places: {one.name}", unit * budget.MAP_LAYER, Coarsened(at_site, one.part_of))
        for one in strata
    ]
    size = _best_total([sizes, *(one.answer for one in counted), *by_layer])
    layers = [(one, answer) for one, answer in zip(strata, by_layer, strict=True) if one.shapes_marks]
    queries = _TableQueries(curator, unit, cap, size, counted[-1], sites, at_site, layers, [], [])
    tables = [queries.measure(one) for one in plan]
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
        variables=tuple(queries.variables),
        tables=tuple(tables),
        zones=count_zones(curator, by_zone, unit),
    )


def _has_base(support: Support) -> bool:
    return not isinstance(support, Cells) or support.population is not None


def _size_and_levels(
    curator: CuratorInterface, marks: MeasuredMarks, epsilon: float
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


# The tables of each variable: by itself, by place, and by the variables before it.

# A zone holds about so many scales of the noise in records for each column of its table.
SCALES_PER_ZONE, SCALES_PER_SIGNED_ZONE = 2.0, 4.0
FEWEST_IN_ZONE, MOST_ZONES = 20, 250
# An ordered variable has five coarse classes, and more once each has so many scales of a group's records.
FEWEST_COARSE, MOST_COARSE, SCALES_PER_COARSE = 5, 12, 8
# In a term's table it is only halved, unless a cell would hold so many times the noise's scale squared.
# From there, halving adds more sampling error than it saves noise.
SQUARED_SCALES_PER_CELL = 6


@dataclass(frozen=True)
class _TableQueries:
    """Asks for the tables of one variable after another. `unit` is the epsilon of a weight of one."""

    curator: CuratorInterface
    unit: float
    cap: int
    size: int
    counted: CellCounts
    sites: Sites
    at_site: AtSite
    layers: list[tuple[Strata, Answer]]
    variables: list[Variable]
    contrasts: list[Contrasts]

    def measure(self, planned: PlannedVariable) -> tuple[NoisyTable, ...]:
        classes, tables = planned.classes, list(planned.margins)
        if planned.margin:
            counts, scale = self.curator.counts(planned.name, self.unit * planned.margin, classes)
            tables.append(NoisyTable(counts[None], scale, np.eye(len(classes)), EVERYONE, np.zeros(1, int)))
        margin = _margin(tables[-1]) if tables else np.ones(len(classes))
        groups = len(self.variables[0].classes) if self.variables else 1
        scales = self.size / groups * self.unit * planned.asks.get(0, budget.BY_VARIABLE) / self.cap
        coarse = np.clip(scales / SCALES_PER_COARSE, FEWEST_COARSE, MOST_COARSE)
        own = contrasts_of(classes, margin, leading=not self.variables, coarse=int(coarse))
        for by, weight in planned.asks.items():
            tables += self._tables(planned, own, by, self.unit * weight)
        self.variables.append(Variable(planned.name, classes, own.scores))
        self.contrasts.append(own)
        asked = [self._term(term, self.unit * weight) for term, weight in planned.terms.items()]
        self.variables[-1] = replace(
            self.variables[-1], terms=tuple(term for term, _ in asked if term.parents)
        )
        return (*tables, *(table for _, table in asked))

    def _term(self, term: PlannedTerm, epsilon: float) -> tuple[Term, TermTable]:
        """Of the variable that was measured last."""
        variables = [self.variables[at] for at in term.positions]
        contrasts = [self.contrasts[at] for at in term.positions]
        parts = [own.coarse for own in contrasts]
        if term.positions[0] == 0:
            assert isinstance(variables[0].classes, LabelSets)
            parts[0] = term_labels(variables[0].classes, term)
        cells = math.prod(int(own.max()) + 1 for own in parts)
        halved = cells > min(
            MOST_TERM_CELLS, self.size / (SQUARED_SCALES_PER_CELL * (self.cap / epsilon) ** 2)
        )
        features = []
        for at, own in enumerate(contrasts[:-1]):
            if own.half is None:
                features.append(np.eye(parts[at].max() + 1)[parts[at]])
            else:
                features.append(
                    np.column_stack([np.ones(len(own.half)), own.scores[:, : 1 if halved else None]])
                )
                parts[at] = own.half % 3 if halved else parts[at]  # Missing values come third.
        rows = [Coarsened(one.classes, own) for one, own in zip(variables[:-1], parts, strict=False)]
        names = ", ".join(one.name for one in variables[:-1])
        query = f"kept term: {variables[-1].name}" + f" by {names}" * bool(names)
        last = replace(contrasts[-1], coarse=parts[-1])
        answer = self._count(query, epsilon, rows, variables[-1].classes, last, signed=halved)
        row_of = np.arange(len(answer[0])).reshape([len(own) for own in rows])[np.ix_(*parts[:-1])]
        parents = term.positions[:-1]
        return Term(parents, tuple(features)), TermTable(
            *answer, SEVERAL if parents else EVERYONE, row_of, parents
        )

    def _count(
        self,
        query: str,
        epsilon: float,
        rows: Sequence[Partition],
        classes: Partition,
        own: Contrasts,
        signed: bool,
    ) -> tuple[Array, float, Array]:
        """The counts, scale and contribution of a `NoisyTable`."""
        if signed and own.half is not None:
            # Upper half less lower half: one noise where two counts would have two.
            counts, scale = self.curator.counts(query, epsilon, *rows, sign=Coarsened(classes, own.half))
            contribution = np.where(own.half == NOT_COUNTED, 0.0, 2 * own.half - 1)[:, None]
        else:
            counts, scale = self.curator.counts(query, epsilon, *rows, Coarsened(classes, own.coarse))
            contribution = np.eye(counts.shape[-1])[own.coarse]
        return counts.reshape(-1, contribution.shape[1]), scale, contribution

    def _tables(
        self, planned: PlannedVariable, own: Contrasts, by: str | int, epsilon: float
    ) -> Iterator[NoisyTable]:
        def ask(name: str, rows: Partition, parent: int, row_of: Array, signed: bool) -> NoisyTable:
            answer = self._count(f"{planned.name} by {name}", epsilon, [rows], planned.classes, own, signed)
            return NoisyTable(*answer, parent, row_of)

        if by == ZONES:
            zone = zones_of(self.counted, self._zones(own, self.cap / epsilon))
            of_site = zone[self.counted.cells.locate(self.sites.xy)]
            yield ask("zone", Coarsened(self.counted.partition, zone), PLACE, of_site, signed=True)
        elif by == LAYERS:
            for strata, answer in self.layers:
                ring = _joined(answer.counts, SCALES_PER_SIGNED_ZONE * self.cap / epsilon)[strata.part_of]
                yield ask(strata.name, Coarsened(self.at_site, ring), PLACE, ring, signed=False)
        else:
            assert isinstance(by, int)
            parent, coarse = self.variables[by], self.contrasts[by].coarse
            yield ask(parent.name, Coarsened(parent.classes, coarse), by, coarse, signed=by > 0)

    def _zones(self, own: Contrasts, scale: float) -> int:
        scales = SCALES_PER_ZONE * (own.coarse.max() + 1) if own.half is None else SCALES_PER_SIGNED_ZONE
        return int(np.clip(self.size / max(scales * scale, FEWEST_IN_ZONE), 2, MOST_ZONES))


def _margin(table: NoisyTable) -> Array:
    """A count for each class. Classes that were counted together share alike."""
    return table.contribution @ (table.counts[0] / table.contribution.sum(axis=0))


def _joined(counts: Array, fewest: float) -> Array:
    """For each of some rings, a wider one that is likely to hold at least `fewest` records."""
    ring, held, rings = np.zeros(len(counts), int), 0.0, 0
    for number, count in enumerate(counts):
        if held >= fewest:
            rings, held = rings + 1, 0.0
        ring[number], held = rings, held + max(count, 0)
    return ring


# What a table also tells of an earlier variable. It is the same answer, and so costs nothing more.


def row_sums(plan: list[PlannedVariable], tables: list[tuple[NoisyTable, ...]]) -> Iterator[NoisyTable]:
    """The groups' sizes again, from the tables by group that count every record."""
    for table in (table for one, own in zip(plan, tables, strict=True) if one.is_whole for table in own):
        if table.parent == 0:
            groups, columns = table.counts.shape
            sums, scale = table.counts.sum(axis=1), table.scale * columns**0.5
            yield NoisyTable(sums[None], scale, np.eye(groups), EVERYONE, np.zeros(1, int))


def with_seasons(
    plan: list[PlannedVariable], tables: list[tuple[NoisyTable, ...]]
) -> list[tuple[NoisyTable, ...]]:
    """A date's stretches also get the table of months by group, whose variable comes next."""
    tables = list(tables)
    for position, classes in enumerate(one.classes for one in plan):
        if isinstance(classes, Intervals) and has_seasons(classes):
            shares = np.pad(month_shares(classes), ((0, int(classes.missing)), (0, 0)))
            by_group = [table for table in tables[position + 1] if table.parent == 0]
            tables[position] += tuple(
                replace(table, contribution=shares @ table.contribution) for table in by_group
            )
    return tables

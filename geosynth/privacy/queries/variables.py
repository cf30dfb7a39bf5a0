"""Which variables a record is drawn in, and which tables are asked of each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from geosynth import times
from geosynth.errors import InputError
from geosynth.marks.schema import Time
from geosynth.model.marks.groups import forbidden
from geosynth.privacy.measurements import Histogram, MeasuredMarks, NoisyTable
from geosynth.privacy.partitions import DAY, GAP, MONTH, NUMBER, PERIOD, WEEKDAY, Intervals, LabelSets
from geosynth.privacy.queries import budget
from geosynth.privacy.queries.columns import hours
from geosynth.privacy.queries.contrasts import MONTHS, MOST_LEVELS, has_seasons
from geosynth.records import Array

# The leading labels are counted in all their combinations, while there are no more than so many.
MOST_GROUPS = 24
# A variable is counted by so many of those just before it, beside the groups.
MOST_PARENTS = 3
ZONES, LAYERS = "zones", "layers"


@dataclass(frozen=True)
class PlannedVariable:
    """A variable before its tables. `asks` has a weight for each parent: ZONES, LAYERS or a position.

    `margins` are those that the first curator gave; without any, one is asked with the weight `margin`.
    `terms` has a weight for each term of `--keep` that it completes.
    """

    name: str
    classes: LabelSets | Intervals
    margins: tuple[NoisyTable, ...]
    margin: float
    asks: dict[str | int, float]
    terms: dict["PlannedTerm", float] = field(default_factory=dict)

    @property
    def is_whole(self) -> bool:
        """Whether it is a column by itself, so that its tables count all records."""
        return isinstance(self.classes, LabelSets) or self.classes.part in (
            NUMBER,
            PERIOD,
            DAY,
        )

    def weight(self, layers: int) -> float:
        asked = sum(own * (layers if by == LAYERS else 1) for by, own in self.asks.items())
        return self.margin + asked + sum(self.terms.values())


def plan_variables(
    marks: MeasuredMarks, levels: dict[int, list[int]], impossible: Array, signal: float
) -> list[PlannedVariable]:
    """The groups come first. `levels` holds the codes that are drawn of each column of labels.

    `signal` is as for `budget.groups_by_zone`.
    """
    leading: list[int] = []
    for column, own in levels.items():
        if np.prod([len(levels[one]) for one in leading]) * len(own) <= MOST_GROUPS:
            leading.append(column)
    codes = np.array(list(product(*(levels[column] for column in leading))), int)
    padded = np.full((len(codes), len(marks.categorical)), -1)
    padded[:, leading] = codes
    groups = LabelSets(np.array(leading, int), codes[~forbidden(padded, impossible)])
    if not len(groups):
        raise InputError(
            "--impossible rules out every combination of the labels that are released. Check it."
        )
    plan = _Plan(groups, signal)
    for column, own in levels.items():
        if column not in leading:
            plan.add(marks.names[column], LabelSets(np.array([column]), np.array(own)[:, None]))
    for histogram in marks.histograms:
        _add_column(plan, marks, histogram)
    first, *later = plan.variables
    # A table by group counts the groups too.
    return [replace(first, margin=0.0) if any(one.is_whole and one.asks for one in later) else first, *later]


def _add_column(plan: "_Plan", marks: MeasuredMarks, histogram: Histogram) -> None:
    bins, column = histogram.bins, histogram.bins.column
    name, mark = marks.names[column], marks.both[column]
    plan.add(name, bins, histogram.tables)
    by: list[int] = []
    if bins.part == DAY:
        if has_seasons(bins):
            plan.add_cycle(f"month of {name}", _each(column, MONTH, MONTHS), [])
        plan.add_cycle(f"weekday of {name}", _each(column, WEEKDAY, 7), [])
        by = [len(plan.variables) - 1]
    in_days = bins.part == DAY or (bins.part == GAP and bins.unit > getattr(mark, "step", 0))
    if in_days and isinstance(mark, Time) and mark.kind == times.DATE_TIME:
        plan.add_cycle(f"hour of {name}", hours(column, mark.step), by)


def _each(column: int, part: str, count: int) -> Intervals:
    return Intervals(column, part, 1.0, np.arange(float(count)), np.arange(float(count)))


class _Plan:
    def __init__(self, groups: LabelSets, signal: float) -> None:
        self._grouped, self._factor = len(groups) > 1, budget.group_factor(len(groups))
        asks: dict[str | int, float] = {
            ZONES: budget.groups_by_zone(len(groups), signal),
            LAYERS: budget.BY_LAYER,
        }
        self.variables = [
            PlannedVariable(
                "groups", groups, (), budget.MARGIN * self._grouped, asks if self._grouped else {}
            )
        ]
        self._parents: list[int] = []

    def add(self, name: str, classes: LabelSets | Intervals, margins: tuple[NoisyTable, ...] = ()) -> None:
        """One that stands for a whole column, and that later ones may depend on."""
        asks: dict[str | int, float] = {}
        if len(classes) > 1:
            is_number = isinstance(classes, Intervals) and classes.part == NUMBER
            asks[ZONES] = budget.NUMBER_BY_ZONE if is_number else budget.OTHER_BY_ZONE
            asks[LAYERS] = budget.BY_LAYER
            if self._grouped:
                asks[0] = self._factor * (budget.NUMBER_BY_GROUP if is_number else budget.OTHER_BY_GROUP)
            asks |= dict.fromkeys(self._parents[-MOST_PARENTS:], budget.BY_VARIABLE)
            self._parents.append(len(self.variables))
        self.variables.append(
            PlannedVariable(name, classes, margins, budget.MARGIN * bool(asks and not margins), asks)
        )

    def add_cycle(self, name: str, classes: Intervals, parents: list[int]) -> None:
        asks: dict[str | int, float] = dict.fromkeys(
            [*[0] * self._grouped, *parents], budget.CYCLE_BY_VARIABLE
        )
        self.variables.append(PlannedVariable(name, classes, (), budget.MARGIN, asks))


# The terms of --keep. Each is a table of the last of its variables by all the others together.

# A term whose table would have more cells than this is left to those that it holds.
MOST_TERM_CELLS = 400


@dataclass(frozen=True)
class PlannedTerm:
    """Its `columns`, and the ascending `positions` of the variables that stand for them."""

    columns: frozenset[int]
    positions: tuple[int, ...]


def with_terms(plan: list[PlannedVariable], interactions: Sequence[Sequence[int]]) -> list[PlannedVariable]:
    """A term needs no table if that of a larger one ends in the same variable."""
    position_of: dict[int, int] = {}
    for position, own in enumerate(one.classes for one in plan):
        for column in own.columns.tolist() if isinstance(own, LabelSets) else [own.column]:
            if len(own) > 1:
                position_of.setdefault(column, position)

    def cells(term: PlannedTerm) -> int:
        each = (plan[position].classes for position in term.positions)
        sizes = (term_labels(own, term).max() + 1 if isinstance(own, LabelSets) else 2 for own in each)
        return math.prod(
            int(size if at == 0 else min(size, MOST_LEVELS))
            for at, size in zip(term.positions, sizes, strict=True)
        )

    known = dict.fromkeys(frozenset(position_of.keys() & columns) for columns in interactions)
    terms = [
        PlannedTerm(own, tuple(sorted({position_of[one] for one in own}))) for own in known if len(own) > 1
    ]
    terms = [term for term in terms if cells(term) <= MOST_TERM_CELLS]
    terms = [
        term
        for term in terms
        if not any(
            term.columns < other.columns and term.positions[-1] == other.positions[-1] for other in terms
        )
    ]
    weight = budget.KEPT_TERMS / max(len(terms), 1) ** 0.5
    return [
        replace(one, terms={term: weight for term in terms if term.positions[-1] == position})
        for position, one in enumerate(plan)
    ]


def term_labels(classes: LabelSets, term: PlannedTerm) -> Array:
    """Each class's combination of the labels that are in the term, numbered from zero."""
    codes = classes.codes[:, np.isin(classes.columns, list(term.columns))]
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()

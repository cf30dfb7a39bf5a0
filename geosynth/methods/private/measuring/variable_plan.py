"""Which variables a record is drawn in, and which tables are asked of each."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from geosynth import times
from geosynth.errors import InputError
from geosynth.marks.schema import Time
from geosynth.methods.private import axes
from geosynth.methods.private.answers import Histogram, MeasuredMarks, NoisyTable
from geosynth.methods.private.axes import Intervals, LabelSets
from geosynth.methods.private.measuring import weights
from geosynth.methods.private.measuring.coarse_classes import MONTHS, has_seasons
from geosynth.methods.private.measuring.column_survey import hours
from geosynth.methods.shared.groups import forbidden
from geosynth.records import Array

# The leading labels are counted in all their combinations, while there are no more than so many.
MOST_GROUPS = 24
# A variable is counted by so many of those just before it, beside the groups.
MOST_PARENTS = 3
ZONES, LAYERS = "zones", "layers"


@dataclass(frozen=True)
class Planned:
    """A variable before its tables. `asks` has a weight for each parent: ZONES, LAYERS or a position.

    `margins` are those that the columns' survey took; without any, one is asked with the weight `margin`.
    """

    name: str
    classes: LabelSets | Intervals
    margins: tuple[NoisyTable, ...]
    margin: float
    asks: dict[str | int, float]

    @property
    def is_whole(self) -> bool:
        """Whether it is a column by itself, so that its tables count all records."""
        return isinstance(self.classes, LabelSets) or self.classes.part in (
            axes.NUMBER,
            axes.PERIOD,
            axes.DAY,
        )

    def weight(self, layers: int) -> float:
        return self.margin + sum(own * (layers if by == LAYERS else 1) for by, own in self.asks.items())


def plan_variables(
    marks: MeasuredMarks, levels: dict[int, list[int]], impossible: Array, signal: float
) -> list[Planned]:
    """The groups come first. `levels` holds the codes that are drawn of each column of labels.

    `signal` is as for `weights.groups_by_zone`.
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
    if bins.part == axes.DAY:
        if has_seasons(bins):
            plan.add_cycle(f"month of {name}", _each(column, axes.MONTH, MONTHS), [])
        plan.add_cycle(f"weekday of {name}", _each(column, axes.WEEKDAY, 7), [])
        by = [len(plan.variables) - 1]
    in_days = bins.part == axes.DAY or (bins.part == axes.GAP and bins.unit > getattr(mark, "step", 0))
    if in_days and isinstance(mark, Time) and mark.kind == times.DATE_TIME:
        plan.add_cycle(f"hour of {name}", hours(column, mark.step), by)


def _each(column: int, part: str, count: int) -> Intervals:
    return Intervals(column, part, 1.0, np.arange(float(count)), np.arange(float(count)))


class _Plan:
    def __init__(self, groups: LabelSets, signal: float) -> None:
        self._grouped, self._factor = len(groups) > 1, weights.for_groups(len(groups))
        asks: dict[str | int, float] = {
            ZONES: weights.groups_by_zone(len(groups), signal),
            LAYERS: weights.BY_LAYER,
        }
        self.variables = [
            Planned("groups", groups, (), weights.MARGIN * self._grouped, asks if self._grouped else {})
        ]
        self._parents: list[int] = []

    def add(self, name: str, classes: LabelSets | Intervals, margins: tuple[NoisyTable, ...] = ()) -> None:
        """One that stands for a whole column, and that later ones may depend on."""
        asks: dict[str | int, float] = {}
        if len(classes) > 1:
            is_number = isinstance(classes, Intervals) and classes.part == axes.NUMBER
            asks[ZONES] = weights.NUMBER_BY_ZONE if is_number else weights.OTHER_BY_ZONE
            asks[LAYERS] = weights.BY_LAYER
            if self._grouped:
                asks[0] = self._factor * (weights.NUMBER_BY_GROUP if is_number else weights.OTHER_BY_GROUP)
            asks |= dict.fromkeys(self._parents[-MOST_PARENTS:], weights.BY_VARIABLE)
            self._parents.append(len(self.variables))
        self.variables.append(
            Planned(name, classes, margins, weights.MARGIN * bool(asks and not margins), asks)
        )

    def add_cycle(self, name: str, classes: Intervals, parents: list[int]) -> None:
        asks: dict[str | int, float] = dict.fromkeys(
            [*[0] * self._grouped, *parents], weights.CYCLE_BY_VARIABLE
        )
        self.variables.append(Planned(name, classes, (), weights.MARGIN, asks))

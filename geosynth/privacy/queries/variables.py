"""Which variables a record is drawn in, and which tables are asked of each."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import ndtri

from geosynth import times
from geosynth.errors import InputError
from geosynth.marks.schema import Time
from geosynth.model.marks.groups import forbidden
from geosynth.privacy import axes
from geosynth.privacy.answers import Histogram, MeasuredMarks, NoisyTable
from geosynth.privacy.axes import NOT_COUNTED, Intervals, LabelSets
from geosynth.privacy.queries import budget
from geosynth.privacy.queries.columns import hours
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
        self._grouped, self._factor = len(groups) > 1, budget.for_groups(len(groups))
        asks: dict[str | int, float] = {
            ZONES: budget.groups_by_zone(len(groups), signal),
            LAYERS: budget.BY_LAYER,
        }
        self.variables = [
            Planned("groups", groups, (), budget.MARGIN * self._grouped, asks if self._grouped else {})
        ]
        self._parents: list[int] = []

    def add(self, name: str, classes: LabelSets | Intervals, margins: tuple[NoisyTable, ...] = ()) -> None:
        """One that stands for a whole column, and that later ones may depend on."""
        asks: dict[str | int, float] = {}
        if len(classes) > 1:
            is_number = isinstance(classes, Intervals) and classes.part == axes.NUMBER
            asks[ZONES] = budget.NUMBER_BY_ZONE if is_number else budget.OTHER_BY_ZONE
            asks[LAYERS] = budget.BY_LAYER
            if self._grouped:
                asks[0] = self._factor * (budget.NUMBER_BY_GROUP if is_number else budget.OTHER_BY_GROUP)
            asks |= dict.fromkeys(self._parents[-MOST_PARENTS:], budget.BY_VARIABLE)
            self._parents.append(len(self.variables))
        self.variables.append(
            Planned(name, classes, margins, budget.MARGIN * bool(asks and not margins), asks)
        )

    def add_cycle(self, name: str, classes: Intervals, parents: list[int]) -> None:
        asks: dict[str | int, float] = dict.fromkeys(
            [*[0] * self._grouped, *parents], budget.CYCLE_BY_VARIABLE
        )
        self.variables.append(Planned(name, classes, (), budget.MARGIN, asks))


# From a variable's noisy margin: its scores, and the few coarse classes of its tables.

# So many of a label's commonest levels are told apart in its tables.
MOST_LEVELS = 8
# A number's spread and skew depend less on other things than its level does.
POLYNOMIAL_SDS = 1.0, 0.5, 0.2
SATURDAY, MONTHS = 5, 12
PARTS_OF_A_CYCLE = 6
# Dates get a season if they span so many years.
YEARS_FOR_SEASON = 1.5
# Coarse classes are cut so many times further out than equal shares would be, to show groups far apart.
WIDER_CUTS = 1.5


@dataclass(frozen=True)
class Contrasts:
    """`coarse` is each class's coarse one, and `half` its half of an ordered variable; None for others."""

    scores: Array
    coarse: Array
    half: Array | None = None


def contrasts_of(classes: LabelSets | Intervals, counts: Array, leading: bool, coarse: int) -> Contrasts:
    """`counts` estimate the classes' records. An ordered variable gets about `coarse` coarse classes."""
    shares = np.maximum(counts, 0) + 1e-3 * max(counts.max(), 1)
    shares = shares / shares.sum()
    if isinstance(classes, LabelSets):
        if leading:
            each = (own[:, None] == np.unique(own) for own in classes.codes.T)
            levels = np.hstack([np.ones((len(classes), 1), bool), *each])
            return Contrasts(levels[:, ~levels.all(axis=0)] / np.sqrt(2), np.arange(len(classes)))
        rank = np.minimum(np.argsort(np.argsort(-shares, kind="stable")), MOST_LEVELS - 1)
        return Contrasts(np.eye(rank.max() + 1)[rank] / np.sqrt(2), rank)
    bins = len(classes.low)
    if classes.part == axes.WEEKDAY:
        weekend = (np.arange(bins) >= SATURDAY).astype(int)
        known = Contrasts(weekend[:, None] - 0.5, weekend)
    elif classes.part in (axes.MONTH, axes.CLOCK):
        known = _cyclic(bins)
    else:
        known = _ordered(shares[:bins] / shares[:bins].sum(), coarse)
    if has_seasons(classes):  # A short stretch settles the month, so it has to carry the season too.
        known = replace(
            known, scores=np.hstack([known.scores, month_shares(classes) @ _cyclic(MONTHS).scores])
        )
    return _with_missing(known) if classes.missing else known


def has_seasons(bins: Intervals) -> bool:
    return bins.part == axes.DAY and bins.high[-1] - bins.low[0] > YEARS_FOR_SEASON * times.DAYS_PER_YEAR


def month_shares(stretches: Intervals) -> Array:
    """(stretches, months): how the days of each fall."""
    months = (
        times.month(np.arange(low, high + 1)) for low, high in zip(stretches.low, stretches.high, strict=True)
    )
    return np.array([np.bincount(own.astype(int), minlength=MONTHS) / len(own) for own in months])


def _cyclic(bins: int) -> Contrasts:
    turn = 2 * np.pi * (np.arange(bins) + 0.5) / bins
    waves = [wave(harmonic * turn) / harmonic for harmonic in (1, 2) for wave in (np.sin, np.cos)]
    return Contrasts(np.column_stack(waves), np.arange(bins) * PARTS_OF_A_CYCLE // bins)


def _ordered(shares: Array, coarse: int) -> Contrasts:
    middle = np.cumsum(shares) - shares / 2
    score = ndtri(middle.clip(0.01, 0.99))
    hermite = np.column_stack([score, (score**2 - 1) / np.sqrt(2), (score**3 - 3 * score) / np.sqrt(6)])
    # Two halves even if one bin holds most records.
    half = np.arange(len(shares)) > np.abs(np.cumsum(shares) - 0.5).argmin()
    cuts = WIDER_CUTS * ndtri(np.arange(1, coarse) / coarse)
    parts = np.unique(np.searchsorted(cuts, score), return_inverse=True)[1]
    return Contrasts(hermite * POLYNOMIAL_SDS, parts, half.astype(int))


def _with_missing(known: Contrasts) -> Contrasts:
    scores = np.pad(known.scores, (0, 1))
    scores[-1, -1] = 1
    half = None if known.half is None else np.append(known.half, NOT_COUNTED)
    return Contrasts(scores, np.append(known.coarse, known.coarse.max() + 1), half)

"""Each kind of rule, and the `RuleBook` that holds all those of one model. Columns are `Records.table`'s."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geosynth import times
from geosynth.randomness import choose
from geosynth.records import Array

# Rules that limit what may be drawn.

# In an `Order`, the column that is zero throughout, so that a mark can be compared with a constant.
ZERO = -1


def just_below(values: Array) -> Array:
    """By less than any step of a number or a time, and by more than an error of rounding."""
    return values - 1e-7 - 1e-12 * np.abs(values)


class Limits(NamedTuple):
    """Each (records,): the lowest and highest value, and whether it may be known, or missing."""

    low: Array
    high: Array
    known: Array
    missing: Array

    @classmethod
    def none(cls, records: int) -> Self:
        anything = np.ones(records, bool)
        return cls(np.full(records, -np.inf), np.full(records, np.inf), anything, anything)

    def within(self, other: "Limits") -> "Limits":
        low, high = np.maximum(self.low, other.low), np.minimum(self.high, other.high)
        return Limits(low, high, self.known & other.known, self.missing & other.missing)


@dataclass(frozen=True)
class Order:
    """lower + margin <= upper, or below it if `strict`. With `by_day`, times of day are ignored."""

    lower: int
    upper: int
    strict: bool = False
    margin: float = 0.0
    by_day: bool = False

    @property
    def columns(self) -> set[int]:
        return {self.lower, self.upper} - {ZERO}

    def holds(self, table: Array) -> Array:
        """A missing value breaks no order."""
        lower, upper = self._sides(table)
        return ~(lower + self.margin >= upper if self.strict else lower + self.margin > upper)

    def limits(self, column: int, table: Array) -> Limits:
        (lower, upper), limits = self._sides(table), Limits.none(len(table))
        below = just_below if self.strict else np.asarray
        if column == self.upper:
            return limits._replace(low=np.fmax(-below(-lower - self.margin), limits.low))
        return limits._replace(high=np.fmin(below(upper - self.margin), limits.high))

    def describe(self, names: list[str]) -> str:
        if ZERO in (self.lower, self.upper):
            side = "lower" if self.lower == ZERO else "upper"
            return f"{names[max(self.lower, self.upper)]} keeps its stated {side} limit"
        return f"{names[self.lower]} {'<' if self.strict else '<='} {names[self.upper]}"

    def _sides(self, table: Array) -> list[Array]:
        sides = [np.zeros(len(table)) if one == ZERO else table[:, one] for one in (self.lower, self.upper)]
        return [times.day_of(side) for side in sides] if self.by_day else sides


@dataclass(frozen=True)
class Range:
    """The `Limits` of a number or a date depend on a label. The arrays are (levels,).

    With `slips`, it is a soft rule: a value outside its range has so many times its usual odds.
    """

    label: int
    number: int
    low: Array
    high: Array
    known: Array
    missing: Array
    by_day: bool = False
    slips: float = 0.0

    @property
    def columns(self) -> set[int]:
        return {self.label, self.number}

    def holds(self, table: Array) -> Array:
        values = times.day_of(table[:, self.number]) if self.by_day else table[:, self.number]
        low, high, known, missing = self.limits(self.number, table)
        return np.where(np.isnan(values), missing, known & (low <= values) & (values <= high))

    def limits(self, column: int, table: Array) -> Limits:
        level = table[:, self.label].astype(int)
        return Limits(self.low[level], self.high[level], self.known[level], self.missing[level])

    def describe(self, names: list[str]) -> str:
        label, number = names[self.label], names[self.number]
        if self.slips:
            return f"{label} is nearly always a band of {number}"
        if not np.isfinite([self.low, self.high]).any():
            return f"some labels of {label} decide whether {number} is missing"
        if self.by_day:
            return f"some labels of {label} start or end at a date of {number}"
        return f"{number} stays in the range that goes with each label of {label}"

    def which(self, names: list[str], labels: Sequence[Sequence[str]]) -> list[str]:
        """The labels that it binds. A range's ends are near real values, and are not told."""
        fates = {
            "always missing": ~self.known,
            "never missing": ~self.missing,
            "limited": np.isfinite([self.low, self.high]).any(axis=0) & self.known,
        }
        own = np.array(labels[self.label], object)
        return [
            f"{fate} for {_quoted(own[levels])}"
            for fate, levels in fates.items()
            if levels.any() and not self.slips
        ]


@dataclass(frozen=True)
class Pairs:
    """Which labels of two marks go together. `possible` is (first's levels, second's levels).

    `slips` is as in `Range`.
    """

    first: int
    second: int
    possible: Array
    nested: bool = False
    slips: float = 0.0

    @property
    def columns(self) -> set[int]:
        return {self.first, self.second}

    def holds(self, table: Array) -> Array:
        return self.possible[table[:, self.first].astype(int), table[:, self.second].astype(int)]

    def levels(self, column: int, table: Array) -> Array:
        """(levels, records): how far each of one mark's levels is open, given the other's."""
        weights = np.where(self.possible, 1, np.float32(self.slips)) if self.slips else self.possible
        if column == self.first:
            return weights[:, table[:, self.second].astype(int)]
        return weights.T[:, table[:, self.first].astype(int)]

    def describe(self, names: list[str]) -> str:
        first, second = names[self.first], names[self.second]
        if self.nested:
            return (
                f"the labels of {first} are {'nearly always ' * bool(self.slips)}nested in those of {second}"
            )
        return f"some labels of {first} and {second} never go together"

    def which(self, names: list[str], labels: Sequence[Sequence[str]]) -> list[str]:
        """The pairs that are ruled out, unless one mark is nested in the other."""
        others = np.array(labels[self.second], object)
        return [
            f"{names[self.first]} '{label}' never with {names[self.second]} {_quoted(others[~possible])}"
            for label, possible in zip(labels[self.first], self.possible, strict=True)
            if not (self.nested or possible.all())
        ]


def _quoted(labels: Array) -> str:
    return ", ".join(f"'{label}'" for label in labels)


# Marks that follow from another mark or from the place. They are worked out, and have no model.

VALUE, DAY, TIME_OF_DAY, DAY_OF_YEAR = "value", "date", "time of day", "day of the year"
# What a mark can follow, as a number worked out from the source's values.
PARTS: dict[str, Callable[[Array], Array]] = {
    VALUE: lambda values: values,
    "weekday": times.weekday,
    "month": times.month,
    DAY: times.day_of,
    DAY_OF_YEAR: lambda days: 31 * times.month(days) + times.day_of_month(days),
    "week": lambda days: (
        pd.DatetimeIndex(times.to_stamps(days)).isocalendar().week.to_numpy(float, na_value=np.nan)
    ),
    "day of the month": times.day_of_month,
    TIME_OF_DAY: times.second_of_day,
    "weekday and hour": lambda days: 24 * times.weekday(days) + times.second_of_day(days) // 3600,
}


@dataclass(frozen=True)
class Bands:
    """The mark in `column` is a step function of a `part` of the `source` column.

    Attributes
    ----------
    edges, outputs : (bands - 1,) and (bands,) arrays
        A band starts at its edge.
    without_source, without_counts : arrays
        The outputs of the records whose source is missing, and how many have each.
    """

    column: int
    source: int
    part: str
    edges: Array
    outputs: Array
    without_source: Array
    without_counts: Array

    @property
    def columns(self) -> set[int]:
        return {self.column, self.source}

    def derive(self, table: Array, xy: Array, rng: np.random.Generator) -> Array:
        values, unknown = self._of(table), np.isnan(table[:, self.source])
        chosen = rng.permutation(choose(self.without_counts, int(unknown.sum()), rng))
        values[unknown] = self.without_source[chosen]
        return values

    def holds(self, table: Array) -> Array:
        """For a mark that is drawn first or kept real, and whose source is drawn to suit."""
        agree = np.isclose(self._of(table), table[:, self.column], rtol=0, equal_nan=True)
        return agree | np.isnan(table[:, self.source]) | ~np.isin(table[:, self.column], self.outputs)

    def describe(self, names: list[str]) -> str:
        mark, source = names[self.column], names[self.source]
        if self.part == VALUE:
            return f"{mark} is a band of {source}"
        return f"{mark} follows from the {self.part} of {source}"

    def _of(self, table: Array) -> Array:
        return self.outputs[np.searchsorted(self.edges, PARTS[self.part](table[:, self.source]), "right")]


@dataclass(frozen=True)
class Territories:
    """The label in `column` is that of the nearest of the (n, 2) `centres`, none of which is a record."""

    column: int
    centres: Array
    labels: Array

    @property
    def columns(self) -> set[int]:
        return {self.column}

    def derive(self, table: Array, xy: Array, rng: np.random.Generator) -> Array:
        return self.labels[KDTree(self.centres).query(xy)[1]]

    def describe(self, names: list[str]) -> str:
        return f"{names[self.column]} follows from the place, by estimated borders"


@dataclass(frozen=True)
class RuleBook:
    """The `derived` marks are worked out once the others are drawn. Every row keeps the `constraints`, and
    nearly every row the `soft` ones.
    """

    derived: tuple[Bands | Territories, ...] = ()
    constraints: tuple[Order | Range | Pairs | Bands, ...] = ()
    soft: tuple[Range | Pairs, ...] = ()

    @property
    def derived_columns(self) -> set[int]:
        return {rule.column for rule in self.derived}

    def describe(self, names: list[str], labels: Sequence[Sequence[str]] = ()) -> list[str]:
        """A phrase for each rule. It names no value, and no label unless it is given the marks' `labels`."""

        def phrase(rule: Bands | Territories | Order | Range | Pairs) -> str:
            named = rule.which(names, labels) if labels and isinstance(rule, Range | Pairs) else []
            return f"{rule.describe(names)}: {'; '.join(named)}" if named else rule.describe(names)

        banded = [rule.columns for rule in self.constraints if isinstance(rule, Bands)]
        told = [rule for rule in self.constraints if not (isinstance(rule, Range) and rule.columns in banded)]
        return list(dict.fromkeys(map(phrase, (*self.derived, *told, *self.soft))))

    def without(self, columns: Collection[set[int]]) -> Self:
        """But for the rules that have all the columns of one of these sets."""

        def others(rules: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(rule for rule in rules if not any(own <= rule.columns for own in columns))

        return type(self)(others(self.derived), others(self.constraints), others(self.soft))

    def limits(self, column: int, drawn: Collection[int], table: Array) -> Limits | None:
        """Of a number or a time, given the columns that are `drawn` already; None if no rule bears on it."""
        found = [
            rule.limits(column, table)
            for rule in self.constraints
            if isinstance(rule, Order) or (isinstance(rule, Range) and rule.number == column)
            if rule.columns - set(drawn) == {column}
        ]
        return reduce(Limits.within, found) if found else None

    def soft_range(self, column: int, drawn: Collection[int]) -> Range | None:
        ranges = (rule for rule in self.soft if isinstance(rule, Range))
        return next((rule for rule in ranges if rule.number == column and rule.label in drawn), None)

    def levels(self, column: int, drawn: Collection[int], table: Array) -> list[Array]:
        """Likewise of a label: `Pairs.levels` of each rule."""
        pairs = (rule for rule in (*self.constraints, *self.soft) if isinstance(rule, Pairs))
        return [rule.levels(column, table) for rule in pairs if rule.columns - set(drawn) == {column}]

    def impossible_among(self, columns: Collection[int], categorical: int) -> Array:
        """The pairs of labels that never occur among these columns, as rows of `Specification.impossible`."""
        rows = [np.empty((0, categorical), int)]
        for rule in self.constraints:
            if isinstance(rule, Pairs) and rule.columns <= set(columns):
                rows.append(np.full(((~rule.possible).sum(), categorical), -1))
                rows[-1][:, [rule.first, rule.second]] = np.argwhere(~rule.possible)
        return np.vstack(rows)

    def within_ranges(self, table: Array) -> Array:
        """A copy for the fit. The few most extreme records, which a range ignores, count as at its end."""
        table = table.copy()
        for rule in self.constraints:
            if isinstance(rule, Range):
                limits, values = rule.limits(rule.number, table), table[:, rule.number]
                table[:, rule.number] = np.where(
                    rule.holds(table), values, values.clip(limits.low, limits.high)
                )
        return table

    def derive(self, table: Array, xy: Array, rng: np.random.Generator) -> None:
        for rule in self.derived:
            table[:, rule.column] = rule.derive(table, xy, rng)

    def broken(self, table: Array) -> Array:
        """(records,): whether each breaks a constraint."""
        return ~np.all([np.ones(len(table), bool), *(rule.holds(table) for rule in self.constraints)], axis=0)

"""Rules that limit what may be drawn. Columns are those of `Records.table`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from geosynth import times
from geosynth.records import Array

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

    With `slips`, it is no rule but a leaning: a value outside its range has so many times its usual odds.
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

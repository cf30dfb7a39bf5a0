"""What a rule leaves open of a number or a time, and the simplest rule: one value never above another."""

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


def just_above(values: Array) -> Array:
    return -just_below(-values)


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

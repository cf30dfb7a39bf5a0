"""Rules with an entry for each label, which may allow some slips.

They hold the soft rules, the codes of dates, and what models of version 2 have in place of a `Condition`.
"""

from dataclasses import dataclass

import numpy as np

from geosynth import times
from geosynth.model.rules.limits import Limits
from geosynth.records import Array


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

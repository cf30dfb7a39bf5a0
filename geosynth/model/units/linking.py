"""How the rows of a unit belong together, and the records arranged by that."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from geosynth import randomness
from geosynth.model.rules.rulebook import RuleBook
from geosynth.records import Array, Records

NO_DATE = -1


@dataclass(frozen=True)
class SortKey:
    """A mark by which rows are ordered. A label has a rank for each level. Missing values come last."""

    column: int
    ranks: tuple[int, ...] = ()
    descending: bool = False

    def of(self, table: Array) -> Array:
        values = table[:, self.column]
        values = np.take(self.ranks, values.astype(int)) if self.ranks else values
        return -values if self.descending else values


@dataclass(frozen=True)
class Linking:
    """Columns are those of `Records.table`.

    Attributes
    ----------
    shared, remembered : tuples of int
        The marks that a unit's rows have in common; and the others that a later row is drawn given.
        Neither holds a mark that is worked out, such as one that numbers the rows.
    once : tuple of (column, level)
        Labels that a unit has at most once, such as the head, and that the `order` does not put first.
    by_change : tuple of int
        The marks whose change from the row before is drawn in their place.
    dated, last_day : int, float
        The date among those, or NO_DATE; and the last day on which a later row falls.
    first_rules, later_rules : RuleBook
        All that a first row keeps, and a later one, in the columns of their `Layout`.
    """

    shared: tuple[int, ...]
    order: tuple[SortKey, ...]
    remembered: tuple[int, ...] = ()
    once: tuple[tuple[int, int], ...] = ()
    by_change: tuple[int, ...] = ()
    dated: int = NO_DATE
    last_day: float = 0.0
    first_rules: RuleBook = field(default_factory=RuleBook)
    later_rules: RuleBook = field(default_factory=RuleBook)


@dataclass(frozen=True)
class Units:
    """The rows of `table` stand unit by unit, in their order. `sizes` is (units,)."""

    table: Array
    sizes: Array

    @classmethod
    def arrange(cls, records: Records, order: Sequence[SortKey] = ()) -> tuple[Self, Array]:
        """With each row's place. Ties are broken by a lot that ignores the input's order."""
        table, unit = records.table, records.person_number
        rows = randomness.fixed().permutation(np.lexsort([*records.xy.T, *table.T, unit]))
        rows = rows[np.lexsort([*(key.of(table[rows]) for key in reversed(order)), unit[rows]])]
        return cls(table[rows], np.bincount(unit)), records.xy[rows]

    @cached_property
    def first(self) -> Array:
        """(units,): where each starts."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def unit(self) -> Array:
        """(rows,), like the next."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def position(self) -> Array:
        """How many of its unit's rows come before each."""
        return np.arange(len(self.unit)) - self.first[self.unit]

    def later_rows(self, most: int | None = None) -> Array:
        """All but the first of each unit, or at `most` so many of them by a fixed lot."""
        rows = np.flatnonzero(self.position)
        if most is None:
            return rows
        by_lot = rows[np.lexsort([randomness.fixed().random(len(rows)), self.unit[rows]])]
        return np.sort(by_lot[self.position[rows] <= most])

    def take(self, units: Array) -> Self:
        sizes = self.sizes[units]
        shift = np.repeat(self.first[units] - (np.cumsum(sizes) - sizes), sizes)
        return type(self)(self.table[np.arange(sizes.sum()) + shift], sizes)

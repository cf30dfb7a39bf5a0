"""The records, as every search sees them. All rows must keep a rule, and only people count as its support."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geosynth import randomness
from geosynth.marks.schema import Categorical, Marks, Numeric
from geosynth.model.marks.coding import is_scale
from geosynth.model.specification import Specification
from geosynth.records import Array, Records

# So many records are looked at first, which rules out nearly every candidate.
FIRST_LOOK = 2000
# So many people are enough to draw borders.
MOST_PLACES = 200_000


@dataclass(frozen=True)
class Evidence:
    """No rule is looked for that has all the columns of a set in `dropped`.

    The `added` columns follow the marks in the table, and are never released.
    """

    marks: Marks
    specification: Specification
    records: Records
    dropped: Sequence[set[int]] = ()
    added: tuple[Categorical | Numeric, ...] = ()

    @property
    def columns(self) -> tuple[Categorical | Numeric, ...]:
        return *self.marks.both, *self.added

    @cached_property
    def table(self) -> Array:
        """Column by column in memory, which is how it is read."""
        return np.asfortranarray(self.records.table)

    @cached_property
    def people(self) -> Array:
        """One row of each."""
        return self.records.one_row_each(randomness.fixed())

    @cached_property
    def of_people(self) -> Array:
        return self.table if self.records.person is None else np.asfortranarray(self.table[self.people])

    @cached_property
    def first_look(self) -> Array:
        """Some rows of the table."""
        return self.table[randomness.some_rows(len(self.table), FIRST_LOOK, randomness.fixed())]

    @cached_property
    def on_the_map(self) -> Array:
        """Some people's rows, by a lot that ignores their order."""
        rows = self.people[np.lexsort(self.records.xy[self.people].T)]
        return rows[randomness.some_rows(len(rows), MOST_PLACES, randomness.fixed())]

    def is_calendar(self, column: int) -> bool:
        """A period with so many labels that its codes are taken as a scale."""
        mark = self.specification.marks[column]
        return bool(mark.first_days) and is_scale(mark.levels, mark.ordered)

    def is_label(self, column: int) -> bool:
        return bool(self.specification.marks[column].levels) and not self.is_calendar(column)

    def is_time(self, column: int) -> bool:
        """Of any kind, periods included."""
        mark = self.specification.marks[column]
        return bool(mark.time or mark.first_days)

    def is_dropped(self, *columns: int) -> bool:
        return any(own.issubset(columns) for own in self.dropped)

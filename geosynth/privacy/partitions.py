"""The ways in which a record can be sorted into a class.

The proof rests on one rule: a record's class depends on that record, the partition and at most a random
number of its own, and on no other record. A partition is made from public layers, the settings and noisy
answers.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from geosynth import times
from geosynth.geo.quadtree import Quadtree
from geosynth.geo.streets.layout import Position
from geosynth.geo.streets.support import OFFSET_EDGES, Streets
from geosynth.geo.support.base import Sites, Support
from geosynth.geo.zones import Sheet
from geosynth.protection.rare_values import MOST_DECIMALS, finer
from geosynth.records import Array

NOT_COUNTED = -1
# What `Intervals` read from their column.
NUMBER, PERIOD, DAY, MONTH, WEEKDAY, CLOCK, GAP = (
    "number",
    "period",
    "day",
    "month",
    "weekday",
    "clock",
    "gap",
)
PARTS_OF_COLUMNS = NUMBER, PERIOD, DAY, MONTH, WEEKDAY, CLOCK, GAP
# The seconds to which a time may be kept.
STEPS = times.SECONDS_PER_DAY, times.SECONDS_PER_HOUR, 60, 1
# A number counts as no further from zero than this. Its first bins double in width up to there.
LARGEST = 1e15


def by_lot(eligible: Array) -> Array:
    """For each row, one of the columns that are true, or else one past the last. No seed sways the lot."""
    lots = eligible * (2 + np.random.default_rng().random(eligible.shape))
    return np.column_stack([lots, np.ones(len(lots))]).argmax(axis=1)


class Partition(ABC):
    @abstractmethod
    def __len__(self) -> int:
        """The number of classes."""

    @abstractmethod
    def of(self, xy: Array, table: Array) -> Array:
        """Each record's class, or NOT_COUNTED. `table` is as in `Records`."""


class Everyone(Partition):
    def __len__(self) -> int:
        return 1

    def of(self, xy: Array, table: Array) -> Array:
        return np.zeros(len(table), int)


@dataclass(frozen=True, eq=False)
class Intervals(Partition):
    """Bins of a number or of a part of a time, which is counted in whole units.

    Attributes
    ----------
    unit : float
        For a number its last digit, and for a clock or a gap so many seconds.
    low, high : (bins,) arrays
        The first and last whole number of each bin. A value in none is counted in the nearest.
    missing : bool
        Whether missing values have a class, which comes last.
    base : int
        The column of the date that a gap starts from.
    """

    column: int
    part: str
    unit: float
    low: Array
    high: Array
    missing: bool = False
    base: int = -1

    def __len__(self) -> int:
        return len(self.low) + self.missing

    @property
    def widths(self) -> Array:
        return self.high - self.low + 1

    def of(self, xy: Array, table: Array) -> Array:
        units = self.units(table)
        nearest = np.searchsorted((self.high[:-1] + self.low[1:]) / 2, units)
        return np.where(np.isnan(units), len(self.low) if self.missing else NOT_COUNTED, nearest)

    def units(self, table: Array) -> Array:
        values = table[:, self.column]
        if self.part == NUMBER:
            return np.rint(values / self.unit)
        if self.part == PERIOD:  # The level after the last period stands for none.
            return np.where(values > self.high[-1], np.nan, values)
        if self.part == CLOCK:
            return times.second_of_day(values) // self.unit
        if self.part == GAP:
            return times.seconds(values) // self.unit - times.seconds(table[:, self.base]) // self.unit
        return {DAY: times.day_of, MONTH: times.month, WEEKDAY: times.weekday}[self.part](values)


@dataclass(frozen=True, eq=False)
class LabelSets(Partition):
    """A class for each row of `codes`, which is a combination of the labels in `columns`."""

    columns: Array
    codes: Array

    def __len__(self) -> int:
        return len(self.codes)

    def of(self, xy: Array, table: Array) -> Array:
        if not len(self.columns):
            return np.zeros(len(table), int)
        # One more along each side takes every code beyond those listed.
        lookup = np.full(self.codes.max(axis=0) + 2, NOT_COUNTED)
        lookup[tuple(self.codes.T)] = np.arange(len(self))
        own = table[:, self.columns].astype(int).T
        return lookup.ravel()[np.ravel_multi_index(tuple(own), lookup.shape, mode="clip")]


@dataclass(frozen=True, eq=False)
class Unlisted(Partition):
    """One of the `columns` in which a record has the code for `other` labels, by lot; else the last class."""

    columns: Array
    other: Array

    def __len__(self) -> int:
        return len(self.columns) + 1

    def of(self, xy: Array, table: Array) -> Array:
        return by_lot(table[:, self.columns] == self.other)


@dataclass(frozen=True, eq=False)
class Decimals(Partition):
    """The decimals that a number needs, from none to over MOST_DECIMALS; then a class for missing."""

    column: int
    dtype: str

    def __len__(self) -> int:
        return MOST_DECIMALS + 3

    def of(self, xy: Array, table: Array) -> Array:
        values = table[:, self.column]
        enough = [~finer(values, decimals, self.dtype) for decimals in range(MOST_DECIMALS + 1)]
        return np.where(np.isnan(values), len(self) - 1, np.argmax([*enough, np.ones(len(values))], axis=0))


@dataclass(frozen=True, eq=False)
class TimeStep(Partition):
    """The longest of STEPS that divides a time; then a class for missing."""

    column: int

    def __len__(self) -> int:
        return len(STEPS) + 1

    def of(self, xy: Array, table: Array) -> Array:
        seconds = times.seconds(table[:, self.column])
        return np.where(np.isnan(seconds), len(STEPS), np.argmax(seconds[:, None] % STEPS == 0, axis=1))


@dataclass(frozen=True, eq=False)
class InCell(Partition):
    cells: Quadtree

    def __len__(self) -> int:
        return len(self.cells)

    def of(self, xy: Array, table: Array) -> Array:
        return self.cells.locate(xy)


@dataclass(frozen=True, eq=False)
class InZone(Partition):
    sheet: Sheet

    def __len__(self) -> int:
        return len(self.sheet)

    def of(self, xy: Array, table: Array) -> Array:
        return self.sheet.at(xy)


@dataclass(frozen=True, eq=False)
class AtSite(Partition):
    support: Support
    sites: Sites

    def __len__(self) -> int:
        return len(self.sites)

    def of(self, xy: Array, table: Array) -> Array:
        return self.support.locate(self.sites, xy)


@dataclass(frozen=True, eq=False)
class FromCentreLine(Partition):
    """The bands of offset, for the records that are beside a street and not at a junction."""

    streets: Streets
    sites: Sites

    def __len__(self) -> int:
        return len(OFFSET_EDGES) - 1

    def of(self, xy: Array, table: Array) -> Array:
        is_piece = np.append(self.streets.plan.position != Position.JUNCTION, False)
        beside = is_piece.take(self.streets.locate(self.sites, xy), mode="clip")
        band = np.searchsorted(OFFSET_EDGES[1:-1], self.streets.nearest_piece(xy)[1])
        return np.where(beside, band, NOT_COUNTED)


@dataclass(frozen=True, eq=False)
class Coarsened(Partition):
    """Class c of the `inner` partition becomes `class_of[c]`, which may be NOT_COUNTED."""

    inner: Partition
    class_of: Array

    def __len__(self) -> int:
        return int(self.class_of.max()) + 1

    def of(self, xy: Array, table: Array) -> Array:
        return self.merge(self.inner.of(xy, table))

    def merge(self, classes: Array) -> Array:
        return np.where(classes == NOT_COUNTED, NOT_COUNTED, self.class_of[classes])

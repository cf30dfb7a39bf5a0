"""Several columns of times, each tied to an earlier one by its gap."""

from dataclasses import dataclass

import numpy as np

from geosynth import times
from geosynth.records import Array

# No month or year is longer than this many average ones.
_LONGEST_PERIOD = 1.02


@dataclass(frozen=True)
class Link:
    """One column of times. A root is its own `base`, and its gap is zero, or missing if it is.

    Attributes
    ----------
    unit : float
        The gap is a whole number of so many seconds.
    dated : bool
        Otherwise the column holds times of day alone, and its gap goes round the clock.
    low, high : float
        The first and last day on which it may fall.
    weekdays : (7,) array
        A factor for its falling on each weekday, beyond what its base and its gap explain.
    first_days : (levels,) array
        For a column of periods, the day on which each starts, or NaN; else empty.
    """

    column: int
    base: int
    unit: float
    dated: bool
    low: float
    high: float
    weekdays: Array
    first_days: Array

    @property
    def is_root(self) -> bool:
        return self.base == self.column

    def read(self, cells: Array) -> Array:
        """The times that the column's cells stand for."""
        return self.first_days[cells.astype(int)] if len(self.first_days) else cells

    def write(self, moments: Array) -> Array:
        """The way back. A period is the one that starts nearest."""
        if not len(self.first_days):
            return moments
        starts = self._period_starts
        return np.where(
            np.isnan(moments), len(starts), np.searchsorted((starts[1:] + starts[:-1]) / 2, moments)
        )

    def gap(self, base: Array, own: Array) -> Array:
        """In units. Between whole days, the column's own time of day does not count."""
        seconds = times.seconds(own) - self._start(base)
        if not self.dated:
            half = times.SECONDS_PER_DAY / 2
            seconds = (seconds + half) % times.SECONDS_PER_DAY - half
        return np.rint(seconds / self.unit) if len(self.first_days) else seconds // self.unit

    def after(self, base: Array, gap: Array) -> Array:
        """The time that lies a gap after the base. A missing gap counts as none."""
        seconds = self._start(base) + np.nan_to_num(gap) * self.unit
        return (seconds if self.dated else seconds % times.SECONDS_PER_DAY) / times.SECONDS_PER_DAY

    @property
    def _period_starts(self) -> Array:
        return self.first_days[~np.isnan(self.first_days)]

    def _start(self, base: Array) -> Array:
        """In seconds: the start of the column's own unit that the base falls in."""
        if not len(self.first_days):
            return times.seconds(base) // self.unit * self.unit
        starts = times.seconds(self._period_starts)
        nearest = starts[(np.searchsorted(starts, times.seconds(base), "right") - 1).clip(min=0)]
        return nearest + np.trunc((times.seconds(base) - nearest) / self.unit / _LONGEST_PERIOD) * self.unit

"""Each time of a study as a calendar, whether it is a column of times or a mark made of periods."""

from dataclasses import dataclass

import numpy as np

from geosynth import times
from geosynth.audit.context import Context
from geosynth.audit.statistics import column_of
from geosynth.records import Array, Records

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
HOURS = 24
# The units of a calendar, by the fewest days that each can have.
DAY, WEEK, MONTH, YEAR = 1, 7, 28, 365
# Dates further from the middle nine tenths than those span are placeholders, such as 1900, and are ignored.
MIDDLE = (0.05, 0.95)


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """One time mark. Its calendar is a run of *ticks*: days, or the mark's own periods.

    Attributes
    ----------
    column : int
        Its place among the categorical marks and then the numeric ones.
    first_days : array or None
        For a mark made of periods, the day on which each label starts.
    unit : int
        `DAY`, `WEEK`, `MONTH` or `YEAR`: the length of a tick.
    edges : array
        The first day of each tick, and the day after the last. Empty for a time of day alone.
    clock : bool
        Whether it tells the time of day.
    """

    name: str
    column: int
    first_days: Array | None
    unit: int
    edges: Array
    clock: bool

    @property
    def dated(self) -> bool:
        return len(self.edges) > 0

    @property
    def starts(self) -> Array:
        return self.edges[:-1]

    @property
    def span(self) -> float:
        """In days."""
        return float(self.edges[-1] - self.edges[0]) if self.dated else 0.0

    def days(self, records: Records) -> Array:
        """Each record's time, or NaN."""
        own = column_of(records, self.column)
        return own if self.first_days is None else _start_of_period(own, self.first_days)

    def ticks(self, records: Records) -> Array:
        """Each record's tick, or -1 where it has no date on this calendar."""
        tick = self.edges.searchsorted(times.day_of(self.days(records)), "right") - 1
        return np.where(tick < len(self.starts), tick, -1)

    def hours(self, records: Records) -> Array:
        """Each record's hour of the day, or -1."""
        hour = times.second_of_day(self.days(records)) // times.SECONDS_PER_HOUR
        return np.nan_to_num(hour, nan=-1).astype(int)

    def steps(self, unit: int) -> Array:
        """Numbers each tick by its day, week, month or year. Weeks count from the first tick."""
        if unit <= self.unit:
            return np.arange(len(self.starts))
        if unit == WEEK:
            return np.arange(len(self.starts)) // WEEK
        return np.unique(times.start_of(self.starts, "M" if unit == MONTH else "Y"), return_inverse=True)[1]

    def coarse_steps(self, most: int) -> Array:
        """The finest `steps` of which there are at most so many; runs of years if even years are too many."""
        for unit in DAY, WEEK, MONTH, YEAR:
            if (steps := self.steps(unit))[-1] < most:
                return steps
        return steps // (steps[-1] // most + 1)

    def dates(self, ticks: Array) -> str:
        """From the first to the last of the selected ticks, in words."""
        first, last = np.flatnonzero(ticks)[[0, -1]]
        ends = times.to_stamps(np.array([self.edges[first], self.edges[last + 1] - 1]))
        return " to ".join(dict.fromkeys(np.datetime_as_string(ends, "D").tolist()))


def time_axes(real: Records, context: Context) -> tuple[TimeAxis, ...]:
    """The times that the real records hold, the main one first."""
    marks, found = context.marks, []
    for name, kind in context.times.items():
        days = real.values[:, context.numeric.index(name)]
        if np.isfinite(days).any():
            edges = np.empty(0) if kind == times.CLOCK else _edges(days, DAY)
            found.append(TimeAxis(name, marks.index(name), None, DAY, edges, kind != times.DATE))
    for name, first_days in context.periods.items():
        days = _start_of_period(real.codes[:, marks.index(name)], first_days)
        if np.isfinite(days).any():
            unit = _unit(first_days[np.isfinite(first_days)])
            found.append(TimeAxis(name, marks.index(name), first_days, unit, _edges(days, unit), False))
    return tuple(found)


def main_date(real: Records, context: Context) -> TimeAxis | None:
    return next((axis for axis in time_axes(real, context) if axis.dated), None)


def _start_of_period(codes: Array, first_days: Array) -> Array:
    """A code beyond the labels has no date."""
    return np.append(first_days, np.nan)[np.minimum(codes, len(first_days))]


def _unit(first_days: Array) -> int:
    if (times.day_of_month(first_days) > 0).any():
        return WEEK
    return MONTH if (times.month(first_days) > 0).any() else YEAR


def _edges(days: Array, unit: int) -> Array:
    known = times.day_of(days[np.isfinite(days)])
    low, high = np.quantile(known, MIDDLE)
    reach = max(high - low, YEAR)
    usual = known[(low - reach <= known) & (known <= high + reach)]
    if unit in (DAY, WEEK):
        return np.arange(usual.min(), usual.max() + unit + 1, unit)
    ends = times.to_stamps(np.array([usual.min(), usual.max()]))
    first, last = ends.astype("datetime64[M]" if unit == MONTH else "datetime64[Y]")
    return times.from_stamps(np.arange(first, last + 2))

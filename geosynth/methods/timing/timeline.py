"""All the columns of times that a model draws.

The main date is drawn over its calendar, and a time of day over its clock. Any other time follows from an
earlier one and a gap. Gaps are drawn as numeric marks are, before the date, so a table holds its times in one
of two states: as *gaps*, or as they are released.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geosynth import times
from geosynth.methods.rules.constraints import Limits
from geosynth.methods.timing.calendar import WEEK, Calendar
from geosynth.methods.timing.clock import Clock
from geosynth.methods.timing.links import Link
from geosynth.records import Array


@dataclass(frozen=True)
class Timeline:
    """
    Attributes
    ----------
    links : tuple of Link
        The dated columns, then the times of day alone. A base comes before those that follow it.
    main_is_real : bool
        Whether a partial synthesis leaves the first link real. Its column is then never turned into gaps.
    calendar : Calendar or None
        Of the main date, if one is drawn.
    clocks : tuple of Clock
        Of the columns whose time of day does not follow from their gap.
    """

    links: tuple[Link, ...] = ()
    main_is_real: bool = False
    calendar: Calendar | None = None
    clocks: tuple[Clock, ...] = ()

    @property
    def real_date(self) -> Link | None:
        return self.links[0] if self.main_is_real else None

    @property
    def main_date(self) -> int:
        """Its column; -1 if nothing is dated."""
        return self.links[0].column if self.links and self.links[0].dated else -1

    @property
    def drawn_columns(self) -> set[int]:
        return {link.column for link in self.drawn}

    @property
    def drawn(self) -> tuple[Link, ...]:
        return self.links[1:] if self.real_date else self.links

    def moments(self, table: Array) -> dict[int, Array]:
        """The times in a released table. A missing one is its base's, and a root's the first known."""
        found = {link.column: link.read(table[:, link.column]) for link in self.links}
        for link in self.links:
            stand_ins = [found[link.base]]
            if link is self.real_date:
                stand_ins = [np.full(len(table), link.low)]
            elif link.is_root and link.dated:
                stand_ins = [found[other.column] for other in self.links if other.dated]
            for other in stand_ins:
                found[link.column] = np.where(np.isnan(found[link.column]), other, found[link.column])
        return found

    def as_gaps(self, table: Array) -> Array:
        """A copy of a released table, with gaps for times."""
        gaps, moments = table.copy(), self.moments(table)
        for link in self.drawn:
            own = link.read(table[:, link.column])
            gaps[:, link.column] = 0 * own if link.is_root else link.gap(moments[link.base], own)
        return gaps

    def open_days(self, gaps: Array, limits_of: Callable[[int], Limits | None]) -> tuple[Array, Array]:
        """As `Calendar.between`: the main dates at which every date keeps its span and its rules."""
        assert self.calendar is not None
        low, high = np.full(len(gaps), -np.inf), np.full(len(gaps), np.inf)
        for link, later in self._days_later(gaps):
            own_low, own_high = np.array(link.low), np.array(link.high)
            if (limits := limits_of(link.column)) is not None:
                own_low = np.fmax(own_low, _as_day(link, np.ceil(limits.low)))
                own_high = np.fmin(own_high, _as_day(link, np.floor(limits.high)))
            low, high = np.fmax(low, own_low - later), np.fmin(high, own_high - later)
        return self.calendar.between(low, high)

    def weekday_factors(self, gaps: Array) -> Array:
        """(records, 7): for each weekday of the main date, the factors of those that the others get."""
        factors = np.ones((len(gaps), WEEK), np.float32)
        for link, later in self._days_later(gaps)[1:]:
            known = ~np.isnan(later)
            factors[known] *= link.weekdays[(later[known, None].astype(int) + np.arange(WEEK)) % WEEK]
        return factors

    def _days_later(self, gaps: Array) -> list[tuple[Link, Array]]:
        """Each dated link, and about how many days it lies after the main date; NaN where it is missing."""
        later, found = {self.links[0].column: np.zeros(len(gaps))}, []
        for link in (link for link in self.links if link.dated):
            own = later[link.base] + gaps[:, link.column] * link.unit / times.SECONDS_PER_DAY
            later[link.column] = np.where(np.isnan(own), later[link.base], own)
            found.append((link, np.rint(own)))
        return found


def _as_day(link: Link, limit: Array) -> Array:
    """A limit on a column of periods is a code."""
    if not len(link.first_days):
        return limit
    return np.where(np.isfinite(limit), link.read(limit.clip(0, len(link.first_days) - 1)), limit)

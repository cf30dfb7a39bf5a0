"""All the columns of times that a model draws.

The main date is drawn over its calendar, and a time of day over its clock. Any other time follows from an
earlier one and a gap. Gaps are drawn as numeric marks are, before the date, so a table holds its times in one
of two states: as *gaps*, or as they are released.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from geosynth import times
from geosynth.model.marks.coding import is_scale
from geosynth.model.rules.limits import Limits
from geosynth.model.specification import MarkSpecification, Specification
from geosynth.model.time.calendar import WEEK, Calendar, Clock, span
from geosynth.protection.thresholds import CROWD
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
            fallbacks = [found[link.base]]
            if link is self.real_date:
                fallbacks = [np.full(len(table), link.low)]
            elif link.is_root and link.dated:
                fallbacks = [found[other.column] for other in self.links if other.dated]
            for other in fallbacks:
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


# Which time follows from which, and the calendar and clocks of the others.

# In days. A time of day follows from its base's if their gap typically lies so near to its median.
STEADY_GAP = 2 / 24
# The rounds of proportional fitting for a later date's weekdays.
WEEKDAY_ROUNDS = 30


def plan_times(table: Array, specification: Specification, columns: Collection[int]) -> Timeline:
    """For the times and the long periods among `columns`. The first that is named is the main one."""
    marks, kept = specification.marks, specification.kept
    periods = [one for one in columns if marks[one].first_days and is_scale(marks[one].levels, True)]
    dated = [one for one in columns if marks[one].time in (times.DATE, times.DATE_TIME)]
    # A date that stays real is the main one, so that the others keep their gaps from it.
    dated = [one for one in dated if one in kept][:1] + [one for one in dated + periods if one not in kept]
    undated = [one for one in columns if marks[one].time == times.CLOCK and one not in kept]
    links = *_chain(table, marks, dated), *_chain(table, marks, undated)
    timeline = Timeline(links, main_is_real=bool(dated) and dated[0] in kept)
    if dated and not timeline.main_is_real:
        main, days = links[0], times.day_of(timeline.moments(table)[dated[0]])
        days = days[~np.isnan(days)]
        periodic = len(main.first_days) > 0
        calendar = Calendar.of_periods(main.read(main.write(days))) if periodic else Calendar.of_dates(days)
        timeline = replace(timeline, calendar=calendar)
    clocks = []
    for link in timeline.drawn:
        mark, seconds = marks[link.column], times.second_of_day(table[:, link.column])
        if mark.time in (times.DATE_TIME, times.CLOCK) and (link.is_root or link.unit > mark.step):
            clocks.append(Clock.of(link.column, seconds[~np.isnan(seconds)]))
    return replace(timeline, clocks=tuple(clocks))


def _chain(table: Array, marks: tuple[MarkSpecification, ...], columns: list[int]) -> list[Link]:
    """Each column follows the one, of those named before it, from which its gap varies least."""
    roots = {column: _root(column, marks[column], table[:, column]) for column in columns}
    moments = {column: link.read(table[:, column]) for column, link in roots.items()}
    links = [roots[column] for column in columns[:1]]
    for column in columns[1:]:
        spread, base = min(
            (_spread(moments[column] - moments[one.column], one.dated), one.column) for one in links
        )
        link, mark = replace(roots[column], base=base), marks[column]
        if spread <= STEADY_GAP and mark.time == marks[base].time in (times.DATE_TIME, times.CLOCK):
            link = replace(link, unit=float(mark.step))
        elif not link.dated:
            link = roots[column]
        elif mark.time and marks[columns[0]].time:
            link = replace(link, weekdays=_weekday_factors(moments[columns[0]], moments[column]))
        links.append(link)
    return links


def _root(column: int, mark: MarkSpecification, cells: Array) -> Link:
    link = Link(
        column, column, times.SECONDS_PER_DAY, True, -np.inf, np.inf, np.ones(WEEK), np.array(mark.first_days)
    )
    if mark.first_days:
        steps = np.diff(link.first_days)
        shortest = np.nanmin(steps)
        days = WEEK if shortest < 28 else times.DAYS_PER_YEAR / (12 if shortest < 365 else 1)
        low, high = np.nanmin(link.first_days), np.nanmax(link.first_days)
        return replace(link, unit=days * times.SECONDS_PER_DAY, low=low - days / 2, high=high + days / 2)
    if mark.time == times.CLOCK:
        return replace(link, dated=False)
    low, high = span(times.day_of(cells))
    return replace(link, low=low, high=high)


def _spread(gaps: Array, dated: bool) -> float:
    gaps = gaps[~np.isnan(gaps)]
    if len(gaps) < CROWD:
        return np.inf
    gaps = gaps if dated else (gaps + 0.5) % 1
    return float(np.median(np.abs(gaps - np.median(gaps))))


def _weekday_factors(main: Array, later: Array) -> Array:
    """(7,): f, such that p(w | gap) ~ a[w] f[w + gap] gives both dates their weekdays. w is the main's."""
    known = ~np.isnan(main + later)
    first, second = (times.weekday(days[known]).astype(int) for days in (main, later))
    firsts, seconds, gaps = (
        np.bincount(key, minlength=WEEK) for key in (first, second, (second - first) % WEEK)
    )
    if seconds.max(initial=0) < 4 * CROWD:  # too few to tell one weekday from another
        return np.ones(WEEK)
    lands = (np.arange(WEEK)[:, None] + np.arange(WEEK)) % WEEK  # (gaps, first weekdays)
    own, factors = np.ones(WEEK), np.ones(WEEK)

    def expected() -> Array:
        odds = own * factors[lands] + 1e-12
        return gaps[:, None] * odds / odds.sum(axis=1, keepdims=True)

    for _ in range(WEEKDAY_ROUNDS):
        own *= firsts / (expected().sum(axis=0) + 1e-9)
        factors *= seconds / (np.bincount(lands.ravel(), expected().ravel()) + 1e-9)
    return np.maximum(factors / factors.max(), 1e-6)

"""Which time follows from which, and the calendar and clocks of the others."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from geosynth import times
from geosynth.methods.shared.coding import is_scale
from geosynth.methods.shared.specification import MarkSpecification, Specification
from geosynth.methods.timing.calendar import WEEK, Calendar
from geosynth.methods.timing.clock import Clock
from geosynth.methods.timing.links import Link
from geosynth.methods.timing.timeline import Timeline
from geosynth.protection.bins import CROWD
from geosynth.protection.series import span
from geosynth.records import Array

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
        if spread <= STEADY_GAP and mark.time and mark.time == marks[base].time:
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

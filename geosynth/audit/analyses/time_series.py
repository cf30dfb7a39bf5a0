"""Trend, season, weekday, hour and outbreaks: of the number of records, and of each label's share."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from geosynth import times
from geosynth.audit.analyses.signals import DataSet, RateTable, Signal, Signals, ends, runs, z_score
from geosynth.audit.analyses.subjects import EVERYONE, FEWEST_CASES, Label, Subjects
from geosynth.audit.subsets import share
from geosynth.audit.time_axes import DAY, HOURS, MONTHS, WEEK, WEEKDAYS, YEAR, TimeAxis
from geosynth.records import Array

TREND_STEPS = 24
# A season needs every month, and nearly a year will do.
SEASON_DAYS = 350
# With fewer steps than this, their dispersion cannot be judged.
DISPERSION_STEPS = 10
# An outbreak is a run of steps whose rate is this many times that of the flank before it and the one after.
OUTBREAK_LENGTHS, FLANK, OUTBREAK_RATIO = (1, 2, 4), 8, 1.5
MOST_OUTBREAKS = 3
# Outbreaks are looked for by week, or in a shorter series than this by day.
DAILY_SPAN = 120


def trends(data: DataSet, subjects: Subjects) -> Iterator[Signals]:
    for axis in subjects.time_axes:
        if len(axis.starts) > 1:
            steps = axis.coarse_steps(TREND_STEPS)
            describe = partial(_dates, axis, steps)
            yield from _by_date(data, subjects, axis, steps, runs(steps[-1] + 1), describe)


def seasons(data: DataSet, subjects: Subjects) -> Iterator[Signals]:
    for axis in subjects.time_axes:
        if axis.unit < YEAR and axis.span >= SEASON_DAYS:
            months, windows = times.month(axis.starts).astype(int), runs(len(MONTHS), cyclic=True)
            yield from _by_date(data, subjects, axis, months, windows, partial(_named, MONTHS))


def weekdays(data: DataSet, subjects: Subjects) -> Iterator[Signals]:
    for axis in subjects.time_axes:
        if axis.unit == DAY and axis.span >= 2 * WEEK:
            days, windows = times.weekday(axis.starts).astype(int), runs(WEEK, cyclic=True)
            yield from _by_date(data, subjects, axis, days, windows, partial(_named, WEEKDAYS), daily=True)


def hours(data: DataSet, subjects: Subjects) -> Iterator[Signals]:
    windows = runs(HOURS, cyclic=True)
    for axis in (one for one in subjects.time_axes if one.clock):
        for label in None, *subjects.distinct(data):
            dispersion = _dispersion(data, axis, label, daily=True) if axis.dated else 1.0
            count = partial(_count_by_hour, axis, label)
            table = RateTable(_subject(axis, label), count, _clock, label is None, dispersion)
            yield list(table.strongest(data, windows, detail=True))


def outbreaks(data: DataSet, subjects: Subjects) -> Iterator[Signals]:
    if (axis := subjects.calendar) is None or axis.unit == YEAR:
        return
    steps = axis.steps(WEEK if axis.span > DAILY_SPAN else DAY)
    if steps[-1] >= FLANK:
        for label in None, *subjects.distinct(data):
            count, describe = partial(_count, axis, label, steps, 0), partial(_dates, axis, steps)
            yield list(_outbreaks(data, RateTable(_subject(axis, label), count, describe, label is None)))


def _subject(axis: TimeAxis, label: Label | None) -> str:
    return f"{label.name if label else EVERYONE} by {axis.name}"


def _dates(axis: TimeAxis, steps: Array, inside: Array) -> str:
    return axis.dates(inside[steps])


def _named(names: tuple[str, ...], inside: Array) -> str:
    return " to ".join(dict.fromkeys(names[end] for end in ends(inside)))


def _clock(inside: Array) -> str:
    first, last = ends(inside)
    return f"{first:02}:00 to {last:02}:59"


def _by_date(
    data: DataSet,
    subjects: Subjects,
    axis: TimeAxis,
    classes: Array,
    windows: Array,
    describe: Callable[[Array], str],
    daily: bool = False,
) -> Iterator[Signals]:
    """A test of all records and one of each label, with the ticks put in these `classes`."""
    for label in None, *subjects.distinct(data):
        count = partial(_count, axis, label, classes, windows.shape[1])
        dispersion = _dispersion(data, axis, label, daily)
        table = RateTable(_subject(axis, label), count, describe, label is None, dispersion)
        yield list(table.strongest(data, windows, detail=True))


def _count(
    axis: TimeAxis, label: Label | None, classes: Array, at_least: int, data: DataSet
) -> tuple[Array, Array]:
    """By class: a label's records and all records, or without a label all records and the days."""
    cases, records = data.once(_count_by_tick, axis, label)
    return np.bincount(classes, cases, at_least), np.bincount(classes, records, at_least)


def _count_by_tick(data: DataSet, axis: TimeAxis, label: Label | None) -> tuple[Array, Array]:
    return _tally(data, data.once(_ticks, axis), label, np.diff(axis.edges))


def _ticks(data: DataSet, axis: TimeAxis) -> Array:
    return axis.ticks(data.records)


def _count_by_hour(axis: TimeAxis, label: Label | None, data: DataSet) -> tuple[Array, Array]:
    return _tally(data, axis.hours(data.records), label, np.ones(HOURS))


def _tally(data: DataSet, classes: Array, label: Label | None, lengths: Array) -> tuple[Array, Array]:
    def count(weights: Array) -> Array:
        return np.bincount(classes + 1, weights, len(lengths) + 1)[1:]

    records = count(np.ones(len(data)))
    return (count(label.cases(data)), records) if label else (records, lengths)


def _dispersion(data: DataSet, axis: TimeAxis, label: Label | None, daily: bool) -> float:
    """The quasi-Poisson scale of the counts by day or by week, so that bursts do not pass for a cycle.

    It is judged from second differences a week apart, which a trend, a season and the weekday leave alone.
    """
    cases, records = _count(axis, label, axis.steps(DAY if daily else WEEK), 0, data)
    lag, rate = WEEK if daily else 1, cases.sum() / max(records.sum(), 1)
    variance = rate * records * (1 - rate if label else 1)
    if len(cases) < 2 * lag + DISPERSION_STEPS or not variance.any():
        return 1.0
    before, now, after = slice(None, -2 * lag), slice(lag, -lag), slice(2 * lag, None)
    residual = cases - rate * records
    bends = residual[before] - 2 * residual[now] + residual[after]
    return max(float((bends**2).sum() / (variance[before] + 4 * variance[now] + variance[after]).sum()), 1.0)


def _outbreaks(data: DataSet, table: RateTable) -> Iterator[Signal]:
    """The strongest runs that stand above both flanks, each measured against the higher flank."""
    cases, records = data.once(table.count)
    step = np.arange(len(cases))
    first = np.concatenate([step[: len(step) - length + 1] for length in OUTBREAK_LENGTHS])
    end = np.concatenate([step[length - 1 :] + 1 for length in OUTBREAK_LENGTHS])
    running = np.pad(np.cumsum([cases, records], axis=1), [(0, 0), (1, 0)])

    def totals(start: Array, stop: Array) -> Array:
        return running[:, stop.clip(0, len(step))] - running[:, start.clip(0, len(step))]

    def rate(counts: Array) -> Array:
        """A stretch that is off the calendar, or empty, is never the higher."""
        return np.nan_to_num(share(counts[0], counts[1]), nan=-1)

    after_is_higher = rate(totals(end, end + FLANK)) > rate(totals(first - FLANK, first))
    flank_start = np.where(after_is_higher, end, first - FLANK)
    own, flank = totals(first, end), totals(flank_start, flank_start + FLANK)
    high = (own[0] >= FEWEST_CASES) & (rate(own) >= OUTBREAK_RATIO * rate(flank))
    ratios = np.where(high, table.ratios(*own, *(own + flank)), 0)
    for _ in range(MOST_OUTBREAKS):
        if not ratios.any():
            return
        best = int(ratios.argmax())
        inside = (first[best] <= step) & (step < end[best])
        outside = (flank_start[best] <= step) & (step < flank_start[best] + FLANK)
        yield table.signal(inside, outside, table.describe(inside), z_score(ratios[best]), len(first))
        ratios = ratios * ((end + FLANK <= first[best]) | (first >= end[best] + FLANK))

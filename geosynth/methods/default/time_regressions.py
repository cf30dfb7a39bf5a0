"""The four regressions of a time: its stretch of the calendar, its month, its weekday and its hour."""

import numpy as np

from geosynth import seeds, times
from geosynth.methods.default import time_priors as priors
from geosynth.methods.default import waves
from geosynth.methods.default.class_regression import IMPOSSIBLE_LOG_ODDS
from geosynth.methods.default.default_priors import (
    EMPTY_CLASS_COUNT,
)
from geosynth.methods.default.wave_regression import TimePart, regress_time
from geosynth.methods.fields.field_draws import FieldDraws
from geosynth.methods.shared.draw_times import clock_design, time_design, undated
from geosynth.methods.shared.region_data import RegionData
from geosynth.methods.timing.calendar import WEEK, Calendar
from geosynth.methods.timing.clock import Clock
from geosynth.methods.timing.date_draws import MONTHS, DateDraws, Undated
from geosynth.protection import influence
from geosynth.records import Array
from geosynth.tasks import NOTHING, Job, together

# Months or weekdays are compared within stretches only if this share of the records has a choice among them.
LEAST_CHOICE = 0.1


def dated_records(data: RegionData) -> tuple[Array, Array, Undated]:
    """The rows that have a date, their places in the calendar, and all else that the model knows of them."""
    timeline = data.sequence.timeline
    assert timeline.calendar is not None
    dates = times.day_of(timeline.moments(data.released)[timeline.links[0].column])
    rows = np.flatnonzero(~np.isnan(dates))
    day = timeline.calendar.index(dates[rows])
    records = undated(data.sequence, data.domain, data.groups, data.batch.take(rows))
    # The limits ignore the most extreme records, whose own days must stay open to them.
    first, stop = np.minimum(records.first, day), np.maximum(records.stop, day + 1)
    return rows, day, records._replace(first=first, stop=stop)


def fit_times(data: RegionData, seed: np.random.SeedSequence) -> Job[tuple[object, ...]]:
    """A `Region`'s `dates` and `hours`."""
    timeline = data.sequence.timeline
    first, *others = seeds.children(seed, 1 + len(timeline.clocks))
    dates = NOTHING if timeline.calendar is None else _fit_dates(data, timeline.calendar, first)
    hours = (_fit_hours(data, *pair) for pair in zip(timeline.clocks, others, strict=True))
    return together(dates, together(*hours))


def _fit_dates(data: RegionData, calendar: Calendar, seed: np.random.SeedSequence) -> Job[DateDraws]:
    (rows, day, records), streams = dated_records(data), iter(seeds.children(seed, 3))
    stretch, overall = calendar.stretch[day], np.bincount(calendar.stretch, calendar.weights)
    trend = TimePart(
        rows,
        stretch,
        records.design,
        waves.over_stretches(calendar),
        influence.for_trend(len(data.xy), data.specification.detail),
        baseline=np.log(np.bincount(stretch, minlength=calendar.stretches) + overall / overall.sum()),
        shares=calendar.open_shares(records.first, records.stop).T,
    )

    def within_stretch(
        key: Array, size: int, own: waves.Waves, factors: Array | int
    ) -> Job[FieldDraws | None]:
        shares, stream = calendar.by_stretch(key, size)[stretch], next(streams)
        if np.sum(1 - shares.max(axis=1)) <= LEAST_CHOICE * len(rows):
            return NOTHING
        part = TimePart(
            rows,
            key[day],
            records.design,
            own,
            data.mark_allowance,
            baseline=np.zeros(size),
            shares=(shares * factors).T,
            intercepts=priors.CYCLE_INTERCEPTS,
        )
        return regress_time(data, part, stream)

    return together(
        regress_time(data, trend, next(streams)),
        within_stretch(calendar.month, MONTHS, waves.over_months(), 1),
        within_stretch(calendar.weekday, WEEK, waves.over_weekdays(), records.weekday_factors),
    ).then(lambda parts: DateDraws(*parts))


def _fit_hours(data: RegionData, clock: Clock, seed: np.random.SeedSequence) -> Job[FieldDraws | None]:
    timeline, seconds = data.sequence.timeline, times.second_of_day(data.released[:, clock.column])
    is_dated = any(link.column == clock.column and link.dated for link in timeline.links)
    day = timeline.moments(data.released).get(clock.column if is_dated else timeline.main_date)
    design = clock_design(
        data.sequence, time_design(data.sequence, data.domain, data.groups, data.batch), day
    )
    rows, overall = np.flatnonzero(~np.isnan(seconds)), clock.counts
    classes = clock.class_of(seconds[rows])
    baseline = np.log(
        np.bincount(classes, minlength=len(overall)) + overall / overall.sum() + EMPTY_CLASS_COUNT
    )
    part = TimePart(rows, classes, design[rows], waves.over_hours(clock), data.mark_allowance, baseline)

    def without_empty_hours(draws: FieldDraws | None) -> FieldDraws | None:
        if draws is not None:
            draws.effects[:, 0, overall == 0] += IMPOSSIBLE_LOG_ODDS
        return draws

    return regress_time(data, part, seed).then(without_empty_hours)

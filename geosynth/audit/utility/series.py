"""Each time mark as a series, and by month, weekday and hour."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from geosynth import times
from geosynth.audit.context import Context
from geosynth.audit.timelines import DAY, HOURS, MONTHS, WEEK, YEAR, Timeline, timelines
from geosynth.records import Array, Records

MOST_STEPS = 200
DATE, MONTH_OF_YEAR, WEEKDAY, HOUR = "date", "month", "weekday", "hour"


def compare_series(real: Records, made: Records, context: Context) -> pd.DataFrame:
    """mark, by, at, days, real, synthetic: counts of records, with the synthetic scaled to the real total.

    `by` is "date", "month", "weekday" or "hour". `at` is a step's first day, or the class from zero, and
    `days` is how many the calendar has of it; 1 for an hour.
    """
    rows = []
    for timeline in timelines(real, context):
        for truth, (by, at, days, counts) in zip(
            _series(timeline, real), _series(timeline, made), strict=True
        ):
            scaled = counts * len(real) / len(made)
            rows += [(timeline.name, by, *row) for row in zip(at, days, truth[-1], scaled, strict=True)]
    return pd.DataFrame(rows, columns=["mark", "by", "at", "days", "real", "synthetic"])


def _series(timeline: Timeline, records: Records) -> Iterator[tuple[str, Array, Array, Array]]:
    if timeline.dated:
        by_tick = np.bincount(timeline.ticks(records) + 1, minlength=len(timeline.edges))[1:]

        def totals(classes: Array, count: int) -> tuple[Array, Array]:
            return np.bincount(classes, np.diff(timeline.edges), count), np.bincount(classes, by_tick, count)

        steps = timeline.coarse_steps(MOST_STEPS)
        yield DATE, timeline.starts[np.unique(steps, return_index=True)[1]], *totals(steps, 0)
        if timeline.unit < YEAR and timeline.span > 1.5 * YEAR:
            months = times.month(timeline.starts).astype(int)
            yield MONTH_OF_YEAR, np.arange(len(MONTHS)), *totals(months, len(MONTHS))
        if timeline.unit == DAY and timeline.span >= 2 * WEEK:
            yield WEEKDAY, np.arange(WEEK), *totals(times.weekday(timeline.starts).astype(int), WEEK)
    if timeline.clock:
        by_hour = np.bincount(timeline.hours(records) + 1, minlength=HOURS + 1)[1:]
        yield HOUR, np.arange(HOURS), np.ones(HOURS), by_hour

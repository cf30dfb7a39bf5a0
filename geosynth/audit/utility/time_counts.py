"""Each time mark as a series, and by month, weekday and hour."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from geosynth import times
from geosynth.audit.context import Context
from geosynth.audit.time_axes import DAY, HOURS, MONTHS, WEEK, YEAR, TimeAxis, time_axes
from geosynth.records import Array, Records

# A series has so many records to a step on average, unless that makes too few steps or too many.
RECORDS_PER_STEP, FEWEST_STEPS, MOST_STEPS = 10, 40, 200
DATE, MONTH_OF_YEAR, WEEKDAY, HOUR = "date", "month", "weekday", "hour"


def compare_series(real: Records, made: Records, context: Context) -> pd.DataFrame:
    """mark, by, at, days, real, synthetic: counts of records, with the synthetic scaled to the real total.

    `by` is "date", "month", "weekday" or "hour". `at` is a step's first day, or the class from zero, and
    `days` is how many the calendar has of it; 1 for an hour.
    """
    rows, most = [], int(np.clip(len(real) // RECORDS_PER_STEP, FEWEST_STEPS, MOST_STEPS))
    for axis in time_axes(real, context):
        for truth, (by, at, days, counts) in zip(
            _series(axis, real, most), _series(axis, made, most), strict=True
        ):
            scaled = counts * len(real) / len(made)
            rows += [(axis.name, by, *row) for row in zip(at, days, truth[-1], scaled, strict=True)]
    return pd.DataFrame(rows, columns=["mark", "by", "at", "days", "real", "synthetic"])


def _series(axis: TimeAxis, records: Records, most_steps: int) -> Iterator[tuple[str, Array, Array, Array]]:
    if axis.dated:
        by_tick = np.bincount(axis.ticks(records) + 1, minlength=len(axis.edges))[1:]

        def totals(classes: Array, count: int) -> tuple[Array, Array]:
            return np.bincount(classes, np.diff(axis.edges), count), np.bincount(classes, by_tick, count)

        steps = axis.coarse_steps(most_steps)
        yield DATE, axis.starts[np.unique(steps, return_index=True)[1]], *totals(steps, 0)
        if axis.unit < YEAR and axis.span > 1.5 * YEAR:
            months = times.month(axis.starts).astype(int)
            yield MONTH_OF_YEAR, np.arange(len(MONTHS)), *totals(months, len(MONTHS))
        if axis.unit == DAY and axis.span >= 2 * WEEK:
            yield WEEKDAY, np.arange(WEEK), *totals(times.weekday(axis.starts).astype(int), WEEK)
    if axis.clock:
        by_hour = np.bincount(axis.hours(records) + 1, minlength=HOURS + 1)[1:]
        yield HOUR, np.arange(HOURS), np.ones(HOURS), by_hour

"""Years, months and weeks as whole numbers, counted from the one in which 1970 began."""

from collections.abc import Sequence

import numpy as np

from geosynth import times
from geosynth.io.read.dates import first_days
from geosynth.marks.labels import Level
from geosynth.records import Array

_CALENDAR_UNITS = {"year": "datetime64[Y]", "month": "datetime64[M]"}
# The first week of 1970 began so many days before the year did.
_FIRST_MONDAY = 3


def period_number(days: Array, unit: str) -> Array:
    """NaN where the day is."""
    if unit == "week":
        return (days + _FIRST_MONDAY) // 7
    return np.where(np.isnan(days), np.nan, times.to_stamps(days).astype(_CALENDAR_UNITS[unit]).astype(int))


def periods_of_levels(levels: Sequence[Level], unit: str) -> Array:
    """The numbers of labels that `parse_periods` wrote; NaN for the missing one."""
    return period_number(first_days(levels), unit)


def period_label(number: int, unit: str) -> int | str:
    """As `parse_periods` writes it."""
    if unit == "year":
        return 1970 + number
    if unit == "month":
        return str(np.datetime64(number, "M"))
    week = np.datetime64(7 * number - _FIRST_MONDAY, "D").item().isocalendar()
    return f"{week.year:04}-W{week.week:02}"

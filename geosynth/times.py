"""Times as numbers, the form that the model and the audit share.

A date is a number of days since 1970 began, and its time of day is the fraction. A time of day alone is that
fraction. Both are as the clock on the wall showed them: no zone is applied.
"""

import numpy as np

from geosynth.records import Array

# What a column of times holds.
DATE, DATE_TIME, CLOCK = "date", "date and time", "time of day"
SECONDS_PER_DAY, SECONDS_PER_HOUR = 86_400, 3600
DAYS_PER_YEAR = 365.25
# What `--period` can make of a date.
PERIODS = ("year", "month", "week")
# The first day of 1970 was a Thursday.
_FIRST_WEEKDAY = 3


def seconds(days: Array) -> Array:
    """Whole seconds, as floats so that NaN stays. A fraction of a day is never exact."""
    return np.rint(days * SECONDS_PER_DAY)


def day_of(days: Array) -> Array:
    return np.floor(seconds(days) / SECONDS_PER_DAY)


def second_of_day(days: Array) -> Array:
    return seconds(days) % SECONDS_PER_DAY


def weekday(days: Array) -> Array:
    """From 0 for Monday."""
    return (day_of(days) + _FIRST_WEEKDAY) % 7


def month(days: Array) -> Array:
    """From 0 for January."""
    return period_number(days, "month") % 12


def day_of_month(days: Array) -> Array:
    """From 0 for the first."""
    return day_of(days) - start_of(days, "M")


def start_of(days: Array, unit: str) -> Array:
    """The first day of each one's year, "Y", or month, "M"."""
    return from_stamps(to_stamps(days).astype(f"datetime64[{unit}]"))


def to_stamps(days: Array) -> Array:
    """NumPy's datetime64, to the second; NaT where missing."""
    known = np.isfinite(days)
    stamps = np.where(known, seconds(days), 0).astype(np.int64).astype("datetime64[s]")
    return np.where(known, stamps, np.datetime64("NaT", "s"))


def day_text(day: float) -> str:
    """Such as 2024-03-31."""
    return str(to_stamps(np.array(day)).astype("datetime64[D]"))


def from_stamps(stamps: Array) -> Array:
    return (stamps.astype("datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def period_number(days: Array, unit: str) -> Array:
    """Each day's year, month or week, counted from the one in which 1970 began; NaN where missing."""
    if unit == "week":
        return (days + _FIRST_WEEKDAY) // 7
    whole = to_stamps(days).astype("datetime64[Y]" if unit == "year" else "datetime64[M]")
    return np.where(np.isfinite(days), whole.astype(np.int64), np.nan)


def period_label(number: int, unit: str) -> int | str:
    """Such as 2024, "2024-03" or "2024-W09" (an ISO week). Labels of one unit sort by time."""
    if unit == "year":
        return 1970 + number
    if unit == "month":
        return str(np.datetime64(number, "M"))
    week = np.datetime64(7 * number - _FIRST_WEEKDAY, "D").item().isocalendar()
    return f"{week.year:04}-W{week.week:02}"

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
    return _counted(days, "M") % 12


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


def from_stamps(stamps: Array) -> Array:
    return (stamps.astype("datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def _counted(days: Array, unit: str) -> Array:
    """Whole years or months since 1970 began."""
    return np.where(np.isfinite(days), to_stamps(days).astype(f"datetime64[{unit}]").astype(np.int64), np.nan)

"""Read dates, dates with a time, and times of day alone, as the numbers of `geosynth.times`."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geosynth import times
from geosynth.errors import InputError, Note, counted
from geosynth.io.read.dates import TIME_OF_DAY, parse_days
from geosynth.io.read.day_numbers import spell_out
from geosynth.records import Array

# How a column is written: with a date, or as 14:37, as the text 0352, as the number 352, or as the hour 14.
DATED, COLON, DIGITS, NUMBER, HOUR = "dated", "hh:mm", "hhmm", "hhmm as a number", "hour"
FORMS = DATED, COLON, DIGITS, NUMBER, HOUR

_CLOCK = (
    r"(?P<hour>\d{1,2})(?:[:h.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,]\d+)?)?)?"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?|h\b)?"
)
_CLOCK_ALONE = rf"(?i)^{_CLOCK}\s*(?:Z|UTC|GMT|[+-]\d\d:?\d\d)?$"
_CLOCK_AFTER_DATE = rf"(?i)[T:\s](?=\d{{1,2}}:\d\d){_CLOCK}"
_ZONE = r"Z|UTC|GMT|[+-]\d\d(?::?\d\d)?"
_ZONED = rf"\d:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:{_ZONE})$"
# So many of the first cells show whether a column holds times of day alone.
_INSPECTED = 2000
# Programs that have no type for a time of day put it on the first day of their count.
_DAYS_ZERO = times.from_stamps(np.array(["1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01"], "M8[D]"))
# Numbers that all lie in this range are years, although 2015 is a time of day too.
_YEARS = 1900, 2100


@dataclass(frozen=True)
class Moments:
    """`values` are NaN where missing, and `form` is one of `FORMS`."""

    values: Array
    form: str
    notes: list[Note]


def parse_moments(column: pd.Series, name: str, order: str | None, form: str | None = None) -> Moments:
    """Times as they were written down: a zone is ignored. `form` is that of the real records, if known."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "M":
        return _without_day_zero(times.from_stamps(column.dt.tz_localize(None).to_numpy()), [])
    text = as_text(column)
    found = _times_of_day(text, column.dtype.kind in "iuf", form) or _dated(text, name, order)
    if not (unread := int((text.notna().to_numpy() & np.isnan(found.values)).sum())):
        return found
    note = Note(f"'{name}' has {counted(unread, 'cell')} with no readable time, now missing.", warning=True)
    return Moments(found.values, found.form, [*found.notes, note])


def note_of_zones(column: pd.Series, name: str) -> list[Note]:
    """That the zones are dropped. It is a warning if the clocks are unlikely to be the local one."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dropna()[:_INSPECTED]
    elif column.dtype.kind in "biufmM":
        return []
    text = as_text(column)
    zoned = text[text.str.contains(_ZONED).to_numpy(bool, na_value=False)]
    zones = zoned.str.replace(rf"^.*?\d\s*({_ZONE})$", r"\1", regex=True).unique()
    said = f"The time zones in '{name}' are dropped, and each time is kept as its own clock showed it."
    if len(zones) > 2 or all(re.fullmatch(r"[A-Z]+|[-+][0:]+", zone) for zone in zones):
        said += " They are in UTC or in several zones: if hours or days matter, convert them to local time."
        return [Note(said, warning=True)] if len(zones) else []
    return [Note(said)]


def as_text(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "m":
        column = (pd.Timestamp(0) + column.where(column.dt.days == 0)).dt.strftime("%H:%M:%S")
    return column.astype("string[pyarrow]").str.strip().str.lstrip("'").replace("", pd.NA)


def write_times_of_day(days: Array, form: str, with_seconds: bool) -> pd.Series:
    """The way back, for every form but `DATED`."""
    second = pd.Series(times.second_of_day(days)).astype("Int64")
    hour, minute = second // times.SECONDS_PER_HOUR, second // 60 % 60
    if form in (NUMBER, HOUR):
        return hour if form == HOUR else 100 * hour + minute
    parts = [hour, minute, second % 60] if with_seconds else [hour, minute]
    first, *rest = (part.astype("string").str.zfill(2) for part in parts)
    return first.str.cat(rest, sep=":" if form == COLON else "")


def look_like_times_of_day(values: Array) -> bool:
    """Whether numbers run through the day as 1437 does, and skip the minutes from 60 to 99."""
    distinct = np.unique(values[~np.isnan(values)])
    valid = (distinct % 1 == 0) & (distinct >= 0) & (distinct <= 2400) & (distinct % 100 < 60)
    return bool(valid.all() and len(distinct) > 60 and len(np.unique(distinct // 100)) > 6)


def _times_of_day(text: pd.Series, numeric: bool, form: str | None) -> Moments | None:
    """None unless most cells are times of day alone."""
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)
    known = numbers[~np.isnan(numbers)]
    if len(known) > text.notna().sum() / 2:
        if (known >= 0).all() and (known < 1).all() and known.any():  # a spreadsheet's share of a day
            return Moments(times.second_of_day(numbers) / times.SECONDS_PER_DAY, COLON, [])
        if (known % 1 == 0).all():
            return _from_digits(numbers, NUMBER if numeric else DIGITS, form)
        if numeric:
            return None
    first = text.dropna()[:_INSPECTED]
    # 01.02.24 is a date, although it could be a time with dots.
    is_clock = np.isfinite(_read_clock(first, _CLOCK_ALONE)) & ~first.str.contains(r"\.\d\d\.").to_numpy(bool)
    return Moments(read_times_of_day(text), COLON, []) if is_clock.sum() > len(first) / 2 else None


def read_times_of_day(text: pd.Series) -> Array:
    """Each cell's share of the day, if it is written like 14:37 or 3 pm."""
    return _read_clock(text, _CLOCK_ALONE) % 1


def _from_digits(numbers: Array, written: str, form: str | None) -> Moments | None:
    known = numbers[~np.isnan(numbers)]
    if form == HOUR or (form is None and np.quantile(known, 0.9) <= 24):
        return Moments(_share_of_day(numbers, 0 * numbers, 0 * numbers) % 1, HOUR, [])
    if form is None and _YEARS[0] <= known.min() <= known.max() <= _YEARS[1]:
        return None
    days = _share_of_day(numbers // 100, numbers % 100, 0 * numbers) % 1
    return Moments(days, written, []) if np.isfinite(days).sum() > 0.8 * len(known) else None


def _dated(text: pd.Series, name: str, order: str | None) -> Moments:
    text, notes = spell_out(text, name)
    days, said = read_dated(text, name, order)
    if np.isfinite(days).sum() < text.notna().sum() / 2:
        raise InputError(
            f"Most of the column '{name}' cannot be read as dates or times of day. Write them like "
            "2024-03-31, 2024-03-31 14:37 or 14:37, or check --date-order. Years, months and weeks go in "
            "--period. Counts of days below 29,221 could start from 1900, 1960 or 1970, so format those as "
            "dates first."
        )
    return _without_day_zero(days, [*notes, *said])


def read_dated(text: pd.Series, name: str, order: str | None) -> tuple[Array, list[Note]]:
    """Each cell's date, with its time of day if it has one."""
    days, notes = parse_days(text.str.replace(TIME_OF_DAY, "", regex=True), name, order)
    timed = text.str.contains(TIME_OF_DAY).to_numpy(bool, na_value=False)
    days[timed] += _read_clock(text[timed], _CLOCK_AFTER_DATE)
    return days, notes


def _read_clock(text: pd.Series, pattern: str) -> Array:
    """The share of the day that has passed; NaN for a time that cannot be."""
    parts = text.astype(object).str.extract(pattern)
    hour, minute, second = (parts[name].astype(float).to_numpy() for name in ("hour", "minute", "second"))
    half = parts.half.fillna("").astype(str).str.lower().to_numpy()
    hour = np.where((half == "") | (hour > 12), hour, hour % 12 + 12 * (half == "p"))
    return _share_of_day(hour, np.nan_to_num(minute), np.nan_to_num(second))


def _share_of_day(hour: Array, minute: Array, second: Array) -> Array:
    """24:00 is the end of the day."""
    share = (hour * times.SECONDS_PER_HOUR + minute * 60 + second) / times.SECONDS_PER_DAY
    return np.where((hour >= 0) & (minute < 60) & (second <= 60) & (share <= 1), share, np.nan)


def _without_day_zero(days: Array, notes: list[Note]) -> Moments:
    known = days[~np.isnan(days)]
    if len(known) and np.isin(times.day_of(known), _DAYS_ZERO).all():
        return Moments(times.second_of_day(days) / times.SECONDS_PER_DAY, COLON, notes)
    return Moments(times.seconds(days) / times.SECONDS_PER_DAY, DATED, notes)

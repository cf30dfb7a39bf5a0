"""Read dates and times of day, as the numbers of `geosynth.times` or as the periods that they fall in.

A column becomes text first, with any counts of days or seconds spelt out. The date and the time of day are
then read from that. Both are the ones that were written down: a zone is ignored.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from geosynth import times
from geosynth.errors import InputError, Note, counted
from geosynth.io.names import fold
from geosynth.io.read.date_numbers import spell_out
from geosynth.records import Array

# How a column is written: with a date, or as 14:37, as the text 0352, as the number 352, or as the hour 14.
DATED, COLON, DIGITS, NUMBER, HOUR = "dated", "hh:mm", "hhmm", "hhmm as a number", "hour"
FORMS = DATED, COLON, DIGITS, NUMBER, HOUR

TIME_OF_DAY = r"(?:T|:|,?\s+)\d{1,2}:\d\d.*$"
_ZONE = r"Z|UTC|GMT|[+-]\d\d(?::?\d\d)?"
_ZONED = rf"\d:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:{_ZONE})$"
# So many of the first cells show whether a column holds times of day alone.
_INSPECTED = 2000
# Programs that have no type for a time of day put it on the first day of their count.
_DAYS_ZERO = times.from_stamps(np.array(["1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01"], "M8[D]"))


@dataclass(frozen=True)
class Moments:
    """`values` are NaN where missing, and `form` is one of `FORMS`."""

    values: Array
    form: str
    notes: list[Note]


def parse_moments(column: pd.Series, name: str, order: str | None, form: str | None = None) -> Moments:
    """Dates, dates with a time, or times of day alone. `form` is that of the real records, if known."""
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


def parse_periods(column: pd.Series, name: str, unit: str, order: str | None) -> tuple[pd.Series, list[Note]]:
    """The `times.period_label` of each cell; None where there is no date."""
    text, notes = _without_times(column, name)
    periods, said = label_dates(text, name, unit, order)
    dated = int(periods.notna().sum())
    unread = int(text.fillna("").str.contains(r"[^\s']").sum()) - dated
    if not dated or unread > dated:
        raise InputError(
            f"Most of the column '{name}' cannot be read as dates that tell the {unit}. Write them like "
            "2024-03-31, or check --date-order. Counts of days below 29,221 could start from 1900, 1960 or "
            "1970, so format those as dates first."
        )
    if unread:
        notes.append(
            Note(f"'{name}' has {counted(unread, 'cell')} with no readable date, now missing.", True)
        )
    return periods, notes + said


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


def _without_times(column: pd.Series, name: str) -> tuple[pd.Series, list[Note]]:
    """The dates as text. Few are distinct once the times are cut off."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "M":
        return column.dt.date.astype("string[pyarrow]"), []
    text, notes = spell_out(column.astype("string[pyarrow]"), name)
    return text.str.replace(TIME_OF_DAY, "", regex=True), notes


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
    days, notes = _days(text.str.replace(TIME_OF_DAY, "", regex=True), name, "day", order)
    timed = text.str.contains(TIME_OF_DAY).to_numpy(bool, na_value=False)
    days[timed] += _read_clock(text[timed], _CLOCK_AFTER_DATE)
    return days, notes


def _without_day_zero(days: Array, notes: list[Note]) -> Moments:
    known = days[~np.isnan(days)]
    if len(known) and np.isin(times.day_of(known), _DAYS_ZERO).all():
        return Moments(times.second_of_day(days) / times.SECONDS_PER_DAY, COLON, notes)
    return Moments(times.seconds(days) / times.SECONDS_PER_DAY, DATED, notes)


# Dates, from text without a time of day.

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_ISO = re.compile(r"(\d{4})[-/. ](\d{1,2})[-/. ](\d{1,2})\.?|(\d{4})(\d\d)(\d\d)")
_EITHER = re.compile(r"(\d{1,2})[-/. ] ?(\d{1,2})[-/. ] ?(\d{4}|\d\d)\.?")
_WEEK = re.compile(r"(\d{4})-?w(\d\d)")
_MONTH = re.compile(r"(?P<year>\d{4})[-/m]?(?P<month>\d\d)|(?P<month2>\d\d?)[-/.](?P<year2>\d{4})")


def label_dates(text: pd.Series, name: str, unit: str, order: str | None) -> tuple[pd.Series, list[Note]]:
    """The period in each cell, or None. Given an `order`, each cell is read by itself."""
    days, notes = _days(text, name, unit, order)
    positions, numbers = pd.factorize(times.period_number(days, unit))
    labels = [times.period_label(int(number), unit) for number in numbers]
    return pd.Series(np.array([*labels, None], dtype=object)[positions], dtype=object), notes


def first_days(labels: Iterable[Any]) -> Array:
    """The day on which each period starts, from its label; NaN for None."""
    positions, distinct = pd.factorize(np.fromiter(labels, object))
    starts = [
        date(one, 1, 1) if isinstance(one, int) else _date(str(one).lower(), "dmy")[0] for one in distinct
    ]
    return times.from_stamps(np.array([*starts, None], "M8[D]"))[positions]


def periods_of_levels(levels: Iterable[Any], unit: str) -> Array:
    """The `times.period_number` of each label; NaN for None."""
    return times.period_number(first_days(levels), unit)


def has_year_last(text: pd.Series) -> bool:
    """Whether any cell is written so, in which case the day or the month could come first."""
    return any(map(_EITHER.fullmatch, _distinct(text.str.replace(TIME_OF_DAY, "", regex=True))[1]))


def _days(text: pd.Series, name: str, unit: str, order: str | None) -> tuple[Array, list[Note]]:
    """NaN where a cell does not tell the `unit`, which is a period's or "day"."""
    positions, texts = _distinct(text)
    order = order or _order(texts, name, unit)
    days = [_day(one, unit, order) for one in texts]
    short = any(day and not re.search(r"\d{4}", one) for one, day in zip(texts, days, strict=True))
    notes = [Note(f"'{name}' has two-digit years, which were read as 1969 to 2068.", True)] if short else []
    return times.from_stamps(np.array([*days, None], "M8[D]"))[positions], notes


def _distinct(text: pd.Series) -> tuple[Any, list[str]]:
    positions, distinct = pd.factorize(text)
    return positions, [_WEEKDAY.sub("", fold(item)).removesuffix(".0").lstrip("'") for item in distinct]


def _order(texts: list[str], name: str, unit: str) -> str:
    """Whether the day or the month comes first. It is never guessed where that matters."""
    pairs = [(int(match[1]), int(match[2])) for text in texts if (match := _EITHER.fullmatch(text))]
    day_first = any(second <= 12 < first <= 31 for first, second in pairs)
    month_first = any(first <= 12 < second <= 31 for first, second in pairs)
    if day_first != month_first:
        return "dmy" if day_first else "mdy"
    if day_first or (unit != "year" and any(first != second for first, second in pairs)):
        cause = (
            "mix day-first and month-first forms" if day_first else "can be read two ways, as 01/02/2024 can"
        )
        raise InputError(f"The dates in '{name}' {cause}. Give --date-order dmy or --date-order mdy.")
    return "dmy"


def _day(text: str, unit: str, order: str) -> date | None:
    try:
        day, finest = _date(text, order)
    except ValueError:
        return None
    return day if finest in ("day", unit) or (finest, unit) == ("month", "year") else None


def _date(text: str, order: str) -> tuple[date, str]:
    """A day, and how much of it the text really tells."""
    if match := _ISO.fullmatch(text):
        return date(*(int(part) for part in match.groups() if part)), "day"
    if match := _EITHER.fullmatch(text):
        day, month = (match[1], match[2]) if order == "dmy" else (match[2], match[1])
        return date(_year(match[3]), int(month), int(day)), "day"
    if match := _WEEK.fullmatch(text):
        return date.fromisocalendar(int(match[1]), int(match[2]), 1), "week"
    if match := _MONTH.fullmatch(text):
        return date(int(match["year"] or match["year2"]), int(match["month"] or match["month2"]), 1), "month"
    if re.fullmatch(r"[12]\d{3}", text):
        return date(int(text), 1, 1), "year"
    return _in_words(text)


def _in_words(text: str) -> tuple[date, str]:
    """Such as 5 March 2024, Mar 5th, 2024 or 05MAR2024."""
    words = [word for word in re.findall(r"[^\W\d]+", text) if word not in ("st", "nd", "rd", "th", "of")]
    (word,) = words
    (month,) = [i for i, name in enumerate(_MONTHS.split(), 1) if len(word) >= 3 and name.startswith(word)]
    digits = re.findall(r"\d+", text)
    if len(digits) == 1 and len(digits[0]) == 4:
        return date(int(digits[0]), month, 1), "month"
    day, year = digits[::-1] if digits and len(digits[0]) == 4 else digits
    return date(_year(year), month, int(day[:3])), "day"


def _year(digits: str) -> int:
    year = int(digits[:5])
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)


# Times of day.

_CLOCK = (
    r"(?P<hour>\d{1,2})(?:[:h.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,]\d+)?)?)?"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?|h\b)?"
)
_CLOCK_ALONE = rf"(?i)^{_CLOCK}\s*(?:Z|UTC|GMT|[+-]\d\d:?\d\d)?$"
_CLOCK_AFTER_DATE = rf"(?i)[T:\s](?=\d{{1,2}}:\d\d){_CLOCK}"
# Numbers that all lie in this range are years, although 2015 is a time of day too.
_YEARS = 1900, 2100


def read_times_of_day(text: pd.Series) -> Array:
    """Each cell's share of the day, if it is written like 14:37 or 3 pm."""
    return _read_clock(text, _CLOCK_ALONE) % 1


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


def _from_digits(numbers: Array, written: str, form: str | None) -> Moments | None:
    known = numbers[~np.isnan(numbers)]
    if form == HOUR or (form is None and np.quantile(known, 0.9) <= 24):
        return Moments(_share_of_day(numbers, 0 * numbers, 0 * numbers) % 1, HOUR, [])
    if form is None and _YEARS[0] <= known.min() <= known.max() <= _YEARS[1]:
        return None
    days = _share_of_day(numbers // 100, numbers % 100, 0 * numbers) % 1
    return Moments(days, written, []) if np.isfinite(days).sum() > 0.8 * len(known) else None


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

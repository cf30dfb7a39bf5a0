"""Read dates: as days, or as the year, month or week that they fall in."""

import re
from collections.abc import Iterable
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from geosynth.errors import InputError, Note, counted
from geosynth.io.read.day_numbers import spell_out
from geosynth.io.read.names import fold
from geosynth.records import Array

UNITS = ("year", "month", "week")

_MONTHS = "january february march april may june july august september october november december"
TIME_OF_DAY = r"(?:T|:|,?\s+)\d{1,2}:\d\d.*$"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_ISO = re.compile(r"(\d{4})[-/. ](\d{1,2})[-/. ](\d{1,2})\.?|(\d{4})(\d\d)(\d\d)")
_EITHER = re.compile(r"(\d{1,2})[-/. ] ?(\d{1,2})[-/. ] ?(\d{4}|\d\d)\.?")
_WEEK = re.compile(r"(\d{4})-?w(\d\d)")
_MONTH = re.compile(r"(?P<year>\d{4})[-/m]?(?P<month>\d\d)|(?P<month2>\d\d?)[-/.](?P<year2>\d{4})")


def parse_periods(column: pd.Series, name: str, unit: str, order: str | None) -> tuple[pd.Series, list[Note]]:
    """Labels such as 2024, "2024-03" or "2024-W09" (ISO weeks), which sort by time; None where no date.

    A time of day and its zone are ignored: the date is the one that was written down.
    """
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


def parse_days(text: pd.Series, name: str, order: str | None) -> tuple[Array, list[Note]]:
    """Days since 1970, from text without a time of day; NaN where a cell does not tell the day."""
    labels, notes = label_dates(text, name, "day", order)
    positions, distinct = pd.factorize(labels)
    return first_days([*distinct, None])[positions], notes


def label_dates(text: pd.Series, name: str, unit: str, order: str | None) -> tuple[pd.Series, list[Note]]:
    """The day or period in each cell of such text, or None. Given an `order`, each cell is read by itself."""
    positions, texts = _distinct(text)
    order = order or _order(texts, name, unit)
    labels = [_label(one, unit, order) for one in texts]
    found = pd.Series(np.array([*labels, None], dtype=object)[positions], dtype=object)
    return found, _warn_of_short_years(texts, labels, name)


def has_year_last(text: pd.Series) -> bool:
    """Whether any cell is written so, in which case the day or the month could come first."""
    return any(map(_EITHER.fullmatch, _distinct(text.str.replace(TIME_OF_DAY, "", regex=True))[1]))


def _warn_of_short_years(texts: list[str], labels: list[int | str | None], name: str) -> list[Note]:
    short = any(label and not re.search(r"\d{4}", text) for text, label in zip(texts, labels, strict=True))
    return [Note(f"'{name}' has two-digit years, which were read as 1969 to 2068.", True)] if short else []


def first_days(labels: Iterable[object]) -> Array:
    """The day on which each label of `parse_periods` starts, counted from 1970; NaN for None."""
    return np.array([np.nan if label is None else _first_day(label) for label in labels])


def _first_day(label: object) -> float:
    start = date(label, 1, 1) if isinstance(label, int) else _date(str(label).lower(), "dmy")[0]
    return float((start - date(1970, 1, 1)).days)


def _without_times(column: pd.Series, name: str) -> tuple[pd.Series, list[Note]]:
    """The dates as text. Few are distinct once the times are cut off."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "M":
        return column.dt.date.astype("string[pyarrow]"), []
    text, notes = spell_out(column.astype("string[pyarrow]"), name)
    return text.str.replace(TIME_OF_DAY, "", regex=True), notes


def _distinct(text: pd.Series) -> tuple[Any, list[str]]:
    positions, distinct = pd.factorize(text)
    return positions, [_WEEKDAY.sub("", fold(item)).removesuffix(".0").lstrip("'") for item in distinct]


def _order(texts: list[str], name: str, unit: str) -> str:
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


def _label(text: str, unit: str, order: str) -> int | str | None:
    try:
        day, finest = _date(text, order)
    except ValueError:
        return None
    if finest not in ("day", unit) and (finest, unit) != ("month", "year"):
        return None
    if unit == "year":
        return day.year
    if unit == "day":
        return day.isoformat()
    week = day.isocalendar()
    return f"{day.year:04}-{day.month:02}" if unit == "month" else f"{week.year:04}-W{week.week:02}"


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

"""Dates that are written as numbers: time since 1970, or a spreadsheet's count of days."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geosynth.errors import Note
from geosynth.records import Array
from geosynth.times import SECONDS_PER_DAY

# .NET's JSON wraps its milliseconds so.
_WRAPPED = r"^/Date\((-?\d+)(?:[-+]\d{4})?\)/$"
_NUMBER = r"-?\d+(?:[.,]\d+)?(?:[eE]\+?\d+)?"
# Digits with no separators, as 202403311430 has, are a date and a time, not a count.
_RUN_TOGETHER = (
    r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[01]\d|2[0-3])(?:[0-5]\d){0,2}(?:\.0)?"
)
_EARLIEST, _LATEST = np.datetime64("1800-01-01"), np.datetime64("2200-01-01")


@dataclass(frozen=True)
class _Count:
    """A way to count time. A column uses it if its median lies from `low` to `high`."""

    name: str
    start: str
    ticks_per_day: float
    low: float
    high: float


_COUNTS = (
    # From 1980 on. Smaller counts could be SAS's or Stata's days since 1960, or R's since 1970.
    _Count("a spreadsheet's day numbers", "1899-12-30", 1, 29_221, 73_050),
    _Count("seconds since 1970, in UTC", "1970-01-01", SECONDS_PER_DAY, 1e8, 5e9),
    _Count("milliseconds since 1970, in UTC", "1970-01-01", SECONDS_PER_DAY * 1e3, 2e10, 5e12),
    _Count("microseconds since 1970, in UTC", "1970-01-01", SECONDS_PER_DAY * 1e6, 1e14, 5e15),
    _Count("nanoseconds since 1970, in UTC", "1970-01-01", SECONDS_PER_DAY * 1e9, 1e17, 5e18),
)


def spell_out(text: pd.Series, name: str) -> tuple[pd.Series, list[Note]]:
    """The column with such numbers written like 2024-03-31T14:37:00. Other cells stay as they are."""
    text, is_number = _unwrapped(text)
    if not is_number.any():
        return text, []
    if text[is_number].str.fullmatch(_RUN_TOGETHER).mean() > 0.9:
        digits = text.str.removesuffix(".0").str.pad(14, "right", "0").str
        stamps = digits[:8] + "T" + digits[8:10] + ":" + digits[10:12] + ":" + digits[12:]
        return text.mask(is_number, stamps), []
    ticks = _ticks(text[is_number])
    typical = np.median(np.abs(ticks))
    count = next((count for count in _COUNTS if count.low <= typical <= count.high), None)
    if count is None:
        return text, []
    seconds = np.rint(np.clip(ticks / count.ticks_per_day, -1e6, 1e6) * SECONDS_PER_DAY)
    days = np.datetime64(count.start, "s") + seconds.astype(np.int64)
    # Zero is what programs write for no date.
    possible = (days >= _EARLIEST) & (days < _LATEST) & (ticks != 0)
    text[is_number] = np.where(possible, days.astype(str), "no date")
    doubt = ""
    if np.mean(days > np.datetime64("today") + 1) > 0.5:
        doubt = " Most then lie in the future. SAS and Stata count from 1960: export such dates as text."
    elif count.ticks_per_day > 1 and _are_eastern_midnights(ticks[possible] / count.ticks_per_day):
        doubt = " They look like midnights east of Greenwich, and are then a day early: export them as text."
    return text, [Note(f"The numbers in '{name}' were read as {count.name}.{doubt}", warning=bool(doubt))]


def kinds_of_number(text: pd.Series) -> Array:
    """What each cell would be taken for by itself. Among cells of one kind, `spell_out` has no choice."""
    text, is_number = _unwrapped(text)
    size, kinds = np.abs(_ticks(text[is_number])), np.zeros(len(text), int)
    run_together = text[is_number].str.fullmatch(_RUN_TOGETHER).to_numpy(bool)
    # Numbers between two counts' ranges are kinds too, since a median of two such could lie within one.
    between = sum((size >= count.low).astype(int) + (size > count.high) for count in _COUNTS)
    kinds[is_number] = np.where(run_together, -1, between)
    return kinds


def _unwrapped(text: pd.Series) -> tuple[pd.Series, Array]:
    """With which cells are numbers."""
    text = text.str.strip().str.replace(_WRAPPED, r"\1", regex=True)
    return text, text.str.fullmatch(_NUMBER).to_numpy(bool, na_value=False)


def _ticks(numbers: pd.Series) -> Array:
    return numbers.str.replace(",", ".").astype(float).to_numpy()


def _are_eastern_midnights(days: Array) -> bool:
    """Whether all times are the same late hour in UTC, or two of them, as summer time gives."""
    hours = np.unique(np.round(days % 1 * 24, 2)) % 24
    return len(days) > 2 and len(hours) <= 2 and bool((hours > 12).any())

"""From a record's cells to the numbers that a curator holds. Each follows from its own cell and the options.

A whole column is looked at only to warn the steward.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geosynth import times
from geosynth.errors import InputError, Note, counted
from geosynth.io.read.date_numbers import kinds_of_number, spell_out
from geosynth.io.read.dates import (
    COLON,
    DATED,
    TIME_OF_DAY,
    Moments,
    as_text,
    has_year_last,
    label_dates,
    note_of_zones,
    periods_of_levels,
    read_dated,
    read_times_of_day,
)
from geosynth.io.read.numbers import Numbers, both_ways, parse_numbers
from geosynth.marks.cleaning import CleanColumns, RawColumns, note_of_lost_signs, side_by_side, without_signs
from geosynth.marks.columns import Column
from geosynth.marks.labels import Labels, Level, clean_labels, note_of_lists, spell, to_level
from geosynth.marks.missing import MissingCodes, blank_labels, blank_numbers
from geosynth.marks.schema import Categorical
from geosynth.model.method import LearnedMarks
from geosynth.options import Settings
from geosynth.privacy.measurements import MeasuredMarks
from geosynth.privacy.partitions import LARGEST
from geosynth.privacy.steward_notes import lost_labels
from geosynth.records import Array

# A time of day that can be nothing else, unlike 1437 or 14.37.
_PLAIN_CLOCK = r"(?i)\d{1,2}([:h]\d\d|\s*[ap]\.?m)"
# What programs write for no date: these days, and any outside these years.
_NO_DATES = times.from_stamps(np.array(["1899-12-30", "1899-12-31", "1900-01-01"], "M8[D]"))
_YEARS = "1700", "2200"


def read_numbers(column: pd.Series, name: str, decimal: str | None, hint: str | None) -> Numbers:
    """A cell that can be read two ways goes by `decimal`. Without that it has a decimal point, except for
    one such as 1,234 where the `hint` of the file's separator is a comma.
    """
    if column.dtype.kind in "iufm":
        return parse_numbers(column, name)
    dot, comma, blank = both_ways(column.replace({"true": "1", "false": "0"}))
    doubtful, has_comma = np.isfinite(dot + comma) & (dot != comma), np.abs(dot) > np.abs(comma)
    by_comma = np.isnan(dot) | (doubtful & (decimal == "," if decimal else has_comma & (hint == ",")))
    values, notes = np.where(by_comma, comma, dot), []
    for mark, own, other, rows in (".", dot, comma, ~by_comma), (",", comma, dot, by_comma):
        backed, gainsaid = ((np.isfinite(a) & np.isnan(b)).any() for a, b in ((own, other), (other, own)))
        if (count := int((doubtful & rows).sum())) and (gainsaid or not (backed or decimal or hint == ".")):
            text = (
                f"'{name}' has {counted(count, 'number')} that can be read two ways, as 1{mark}234 can. The "
                f"decimal mark was taken to be '{mark}'. If that is wrong, give --decimal."
            )
            notes.append(Note(text, warning=True))
    return Numbers(values, np.isnan(values) & ~blank, notes=tuple(notes))


def read_times(column: pd.Series, name: str, order: str | None, all_true: bool) -> Moments:
    """Dates, or times of day like 14:37. Which of the two a column holds is part of the file's format.

    With `all_true`, no date is taken for a code.
    """
    text, notes = _spelt_out(column, name, order)
    is_clock = text.str.match(_PLAIN_CLOCK).to_numpy(bool, na_value=False)
    clocks = read_times_of_day(text.where(is_clock))
    days, said = read_dated(text.where(~is_clock), name, order or "dmy")
    if np.isfinite(clocks).any() and np.isfinite(days).any():
        raise InputError(
            f"'{name}' has both dates and times of day alone, and with --epsilon no row is read by what the "
            "others hold. Write the whole column as dates, or as times of day like 14:37."
        )
    if np.isfinite(clocks).any():
        return Moments(clocks, COLON, notes + _unread(text, np.isnan(clocks), name))
    days = np.where(_is_code(days) & (not all_true), np.nan, times.seconds(days) / times.SECONDS_PER_DAY)
    return Moments(days, DATED, notes + said + _unread(text, np.isnan(days), name))


def read_periods(
    column: pd.Series, name: str, unit: str, order: str | None, all_true: bool
) -> tuple[pd.Series, list[Note]]:
    """Labels as those of `parse_periods`."""
    text, notes = _spelt_out(column, name, order)
    dates = text.str.replace(TIME_OF_DAY, "", regex=True)
    periods, said = label_dates(dates, name, unit, order or "dmy")
    days, _ = read_dated(dates, name, order or "dmy")
    periods = periods.where(~_is_code(days) | all_true, None)
    return periods, notes + said + _unread(text, periods.isna().to_numpy(), name)


def _spelt_out(column: pd.Series, name: str, order: str | None) -> tuple[pd.Series, list[Note]]:
    """The cells as text, with a date for each number that by its own size counts days or seconds."""
    text, notes = as_text(column).reset_index(drop=True), []
    kinds = kinds_of_number(text)
    for kind in np.unique(kinds):
        text[kinds == kind], said = spell_out(text[kinds == kind], name)
        notes += said
    if order is None and has_year_last(text):
        raise InputError(
            f"A date in '{name}' has its year last, and with --epsilon the order of day and month is never "
            "guessed. Give --date-order dmy or --date-order mdy."
        )
    return text, notes


def _is_code(days: Array) -> Array:
    first, last = times.from_stamps(np.array(_YEARS, "M8[D]"))
    return np.isin(times.day_of(days), _NO_DATES) | (days < first) | (days >= last)


def _unread(text: pd.Series, missing: Array, name: str) -> list[Note]:
    if missing.all():
        raise InputError(
            f"No cell of '{name}' can be read by itself as a date or a time of day, as --epsilon needs. "
            "Write them like 2024-03-31, 2024-03-31 14:37 or 14:37. Years and months go in --period."
        )
    count = int((text.notna().to_numpy() & missing).sum())
    said = f"'{name}' has {counted(count, 'cell')} with no readable time, or a code for none, now missing."
    return [Note(said, warning=True)] if count else []


# The marks of a file that the strict reader took. Unlike in `cleaning`, no whole column has a say.


def clean_by_cell(
    plan: Sequence[Column], cells: RawColumns, missing: MissingCodes, settings: Settings
) -> tuple[CleanColumns, list[Note]]:
    labels, numbers, dtypes, notes = {}, {}, {}, list[Note]()
    for column, series in zip(plan, cells.columns, strict=True):
        name, codes, dtypes[column] = column.typed, missing.of(column.typed), str(series.dtype)
        if column.kind == "categorical":
            labels[column] = _as_written(blank_labels(series, codes))
            notes += note_of_lists(labels[column], name)
        elif column.kind == "numeric":
            bare, signs = without_signs(series, codes)
            read = read_numbers(bare, name, settings.decimal, cells.decimal)
            # Likely codes for unknown are only warned of: to act on them would be to look at other records.
            numbers[column], said = blank_numbers(read.values, name, codes, fewest=np.inf)
            notes += [*read.notes, *said, *_not_numbers(name, int(read.unreadable.sum()))]
            notes += note_of_lost_signs(name, signs[~read.unreadable])
        elif column.period is not None:
            known = blank_labels(series, codes)
            periods, said = read_periods(known, name, column.period, settings.date_order, codes == ())
            labels[column] = clean_labels(periods)
            notes += said + note_of_zones(series, name)
        else:
            found = read_times(blank_labels(series, codes), name, settings.date_order, codes == ())
            numbers[column], dtypes[column] = found.values, found.form
            notes += found.notes + note_of_zones(series, name)
    return CleanColumns(len(cells.row_numbers), labels, numbers, dtypes, strict=True), notes


def _as_written(column: pd.Series) -> Labels:
    """Each cell's own text, tidied. No spellings are merged, and no type is guessed."""
    positions, distinct = pd.factorize(column)
    levels = map(to_level, distinct.to_numpy())
    texts, codes = np.unique(
        [*("" if one is None else spell(one) for one in levels), ""], return_inverse=True
    )
    # The empty text sorts first, and stands for missing, which comes last.
    return Labels((codes[positions] - 1) % len(texts), (*texts[1:].tolist(), None), "str")


def _not_numbers(name: str, count: int) -> list[Note]:
    text = (
        f"'{name}' has {counted(count, 'cell')} with something that is not a number, now missing. Mend any "
        "such as 20-29 or <LOD, or move a column of labels to --categorical."
    )
    return [Note(text, warning=True)] if count else []


# The marks as the curators hold them. Each record's numbers follow from its own cells.


def unmeasured_table(columns: CleanColumns) -> tuple[Array, dict[int, tuple[str, ...]]]:
    """For the first curator: a table with each period's number, and the texts behind the other codes."""
    table, texts = [], {}
    for place, (column, labels) in enumerate(columns.labels.items()):
        if column.period is None:
            texts[place] = tuple("" if level is None else spell(level) for level in labels.levels)
        table.append(
            labels.codes
            if column.period is None
            else periods_of_levels(labels.levels, column.period)[labels.codes]
        )
    return side_by_side([*table, *_numbers(columns)], columns.size, float).astype(float), texts


def in_released_terms(columns: CleanColumns, marks: MeasuredMarks) -> LearnedMarks:
    """A label that is not released becomes the other one, and a period beyond the range the nearest."""
    codes, pooled, notes = [], {}, []
    for labels, mark, other in zip(columns.labels.values(), marks.categorical, marks.other, strict=True):
        if mark.period is None:
            code = mark.encode(pd.Series(labels.levels, dtype=object))
            is_lost = code >= len(mark.levels)
            code = np.where(is_lost, other, code)
            notes += lost_labels(mark, other, int(is_lost[labels.codes].sum()), columns.size)
        else:
            code = _nearest_periods(labels, mark, mark.period)
        codes.append(code[labels.codes])
        gone: dict[Level, int] = dict(zip(labels.levels, code.tolist(), strict=True))
        pooled[mark.name] = {level: own for level, own in gone.items() if mark.period or own == other}
    values = side_by_side(_numbers(columns), columns.size, float)
    return LearnedMarks(marks, side_by_side(codes, columns.size, np.int64), values, pooled, notes)


def _nearest_periods(labels: Labels, mark: Categorical, unit: str) -> Array:
    """The code of each of the file's levels. The mark's last is for missing ones."""
    place = periods_of_levels(labels.levels, unit) - periods_of_levels(mark.levels[:1], unit)
    return np.nan_to_num(place.clip(0, len(mark.levels) - 2), nan=len(mark.levels) - 1).astype(int)


def _numbers(columns: CleanColumns) -> list[Array]:
    return [values.clip(-LARGEST, LARGEST) for values in columns.numbers.values()]

"""From cells to labels and numbers: the confidential file's as they are, and another file's in its terms."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from geosynth import times
from geosynth.errors import InputError, Note, counted
from geosynth.io.names import matches
from geosynth.io.read.dates import (
    DATED,
    first_days,
    look_like_times_of_day,
    note_of_zones,
    parse_moments,
    parse_periods,
)
from geosynth.io.read.numbers import EXACT_IN_FLOATS, parse_numbers, split_signs
from geosynth.io.read.table import ValueLabels
from geosynth.marks.censoring import limit_levels
from geosynth.marks.columns import Column
from geosynth.marks.labels import SPLIT_LISTS, Labels, Level, clean_labels, in_words, note_of_lists
from geosynth.marks.missing import (
    Codes,
    MissingCodes,
    blank_labels,
    blank_numbers,
    code_levels,
    is_date_code,
    note_of_codes,
)
from geosynth.marks.schema import Marks, Numeric, Time
from geosynth.options import Settings
from geosynth.records import Array

# For each mark, the code that each rare label was given. A number is here if its limits became missing.
Pooled = Mapping[str, Mapping[Level, int]]

# In a cell that is no number: a digit, or how laboratories write that a value is beyond a limit.
_TELLING = r"(?i)\d|^\s*[<>]|^\s*(?:n\.?d\.?|bdl|b?lo[dq])\s*$|detect"


@dataclass(frozen=True)
class RawColumns:
    """The columns of the rows in use, in the order of the marks, and what the file says of their form.

    `typed` is false for plain text, and `decimal` is the mark that the file is seen to use.
    """

    columns: Sequence[pd.Series]
    row_numbers: Array
    typed: bool
    decimal: str | None
    value_labels: Mapping[Any, ValueLabels]


@dataclass(frozen=True)
class CleanColumns:
    """The confidential marks with nothing learned from them: every label is there, and no number is rounded.

    `numbers` holds each numeric column's values, NaN where missing, and `dtypes` its type in the input.
    Times are among them, with their form for a type. `date_codes` holds, for a date that has such, the day of
    each record's code, or NaN. `signs` holds, for a number that has limits among its values, each record's
    sign or an empty text. `person` is as in `Records`. `strict` says that the strict reader read them.
    `of_model` are the marks of a model that is being audited.
    """

    size: int
    labels: Mapping[Column, Labels]
    numbers: Mapping[Column, Array]
    dtypes: Mapping[Column, str]
    date_codes: Mapping[Column, Array] = field(default_factory=dict)
    person: Array | None = None
    strict: bool = False
    signs: Mapping[Column, Array] = field(default_factory=dict)
    of_model: Marks | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in (*self.labels, *self.numbers))


def clean_columns(
    plan: Sequence[Column],
    cells: RawColumns,
    missing: MissingCodes,
    settings: Settings,
    *,
    releases_codes: bool,
) -> tuple[CleanColumns, list[Note]]:
    """The confidential marks, each read with a look at its whole column.

    `releases_codes` says whether the method can release a code among dates, such as 9999-12-31, and the sign
    of a limit, such as <2.0. If not, the steward is told.
    """
    labels, numbers, dtypes, date_codes, signs, notes = {}, {}, {}, {}, {}, []
    for column, series in zip(plan, cells.columns, strict=True):
        unknown, dtypes[column] = missing.of(column.typed), str(series.dtype)
        if column.kind == "numeric":
            numbers[column], sign, said = _read_numbers(series, column.typed, cells, unknown, settings)
            if not releases_codes:
                said += note_of_lost_signs(column.typed, sign)
            elif (sign != "").any():
                signs[column] = sign
        elif column.kind == "time":
            read = parse_moments(blank_labels(series, unknown), column.typed, settings.date_order)
            is_code = is_date_code(read.values, unknown)
            numbers[column], dtypes[column] = np.where(is_code, np.nan, read.values), read.form
            if is_code.any():
                date_codes[column] = np.where(is_code, times.day_of(read.values), np.nan)
            said = [*read.notes, *note_of_zones(series, column.typed)]
            said += note_of_codes(column.typed, int(is_code.sum()), kept=releases_codes)
            said += _note_of_gaps(column.typed, read.values)
        else:
            labels[column], said = _read_labels(column, series, cells, unknown, settings)
        if column in numbers and np.isnan(numbers[column]).all():
            raise InputError(
                f"The column '{column.typed}' is empty in every record used. Remove it from --{column.kind}."
            )
        notes += said
    return CleanColumns(len(cells.row_numbers), labels, numbers, dtypes, date_codes, signs=signs), notes


def encode_cells(
    marks: Marks, pooled: Pooled, cells: RawColumns, settings: Settings
) -> tuple[Array, Array, list[Note]]:
    """The codes and values of another file's columns, cleaned as the confidential ones were."""
    codes, values, notes = [], [], []
    missing = MissingCodes(settings.missing)
    labelled = [mark for mark in marks.categorical if not mark.codes_of]
    for mark, series in zip(labelled, cells.columns[: len(labelled)], strict=True):
        stated = missing.of(mark.column or mark.name)
        series = _as_labels(series, mark.period, cells, stated)
        if mark.period is not None and not series.dropna().astype(str).isin(mark.labels).all():
            series, said = _read_periods(series, mark.name, mark.period, stated, settings)
            notes += said
        codes.append(mark.encode(series, pooled.get(mark.name)))
        if unknown := int((codes[-1] >= len(mark.levels)).sum()):
            text = f"'{mark.name}' has a label that the real records lack in {counted(unknown, 'row')}."
            notes.append(Note(text, warning=unknown > len(series) / 20))
    others = {series.name: series for series in cells.columns[len(labelled) + len(marks.numeric) :]}
    for number, series in zip(marks.numeric, cells.columns[len(labelled) :], strict=False):
        stated, label = missing.of(number.column or number.name), marks.coded.get(number.name)
        if isinstance(number, Time):
            found, said = _read_times_like(number, blank_labels(series, stated), settings)
        else:
            beside = label and (matches(label.name, others) or matches(label.name[:10], others))
            found, signs, said = _read_numbers(
                series, number.name, cells, stated, settings, others[beside[0]] if beside else None
            )
            found = np.where(signs == "", found, np.nan) if number.name in pooled else found
        if label:
            is_date = isinstance(number, Time)
            codes.append(
                code_levels(found, label) if is_date else limit_levels(found, signs, label.limits[:-1])
            )
            found = np.where(codes[-1] < len(label.levels) - 1, np.nan, found)
        if isinstance(number, Time):
            found = np.where(is_date_code(found, stated), np.nan, found)
        values.append(found)
        notes += said
    size = len(cells.row_numbers)
    return side_by_side(codes, size, np.int64), side_by_side(values, size, float), notes


def _read_periods(
    series: pd.Series, name: str, unit: str, unknown: Codes | None, settings: Settings
) -> tuple[pd.Series, list[Note]]:
    """A code among dates has no period."""
    periods, notes = parse_periods(series, name, unit, settings.date_order)
    is_code = is_date_code(first_days(periods), unknown)
    notes += note_of_zones(series, name) + note_of_codes(name, int(is_code.sum()), kept=False)
    return periods.where(~is_code, None), notes


def _read_times_like(mark: Time, series: pd.Series, settings: Settings) -> tuple[Array, list[Note]]:
    if series.isna().all():
        return np.full(len(series), np.nan), []
    read = parse_moments(series, mark.name, settings.date_order, mark.form)
    if (read.form == DATED) != (mark.form == DATED):
        raise InputError(
            f"'{mark.name}' holds dates in one file, and times of day alone in the other. Write them alike."
        )
    return read.values, read.notes


def _as_labels(series: pd.Series, period: str | None, cells: RawColumns, unknown: Codes | None) -> pd.Series:
    """Without its codes for unknown, and in the words of its value labels."""
    labels = cells.value_labels.get(series.name)
    series = blank_labels(series, unknown, labels.words if labels else None)
    return in_words(series, labels) if labels and period is None else series


def _read_labels(
    column: Column, series: pd.Series, cells: RawColumns, unknown: Codes | None, settings: Settings
) -> tuple[Labels, list[Note]]:
    name, period = column.typed, column.period
    notes: list[Note] = []
    try:
        series = _as_labels(series, period, cells, unknown)
        if period is not None:
            series, notes = _read_periods(series, name, period, unknown, settings)
        labels = clean_labels(series, cells.typed or period is not None)
    except (TypeError, NotImplementedError):
        raise InputError(f"The column '{name}' holds lists or the like. {SPLIT_LISTS}") from None
    labels = replace(labels, ordered=labels.ordered or period is not None)
    if any(isinstance(level, float) and abs(level) >= EXACT_IN_FLOATS for level in labels.levels):
        text = (
            f"'{name}' holds codes of over 15 digits as floating-point numbers, which cannot keep them "
            "apart. Some may have merged: export the column as text or as integers."
        )
        notes.append(Note(text, warning=True))
    if labels.respelt:
        changed = counted(labels.respelt, "record")
        notes.append(Note(f"'{name}': labels that differ only in case or spaces were merged ({changed})."))
    if labels.levels[-1] is None:
        missing = int((labels.codes == len(labels.levels) - 1).sum())
        fate = "a level of its own" if missing >= settings.min_count else "pooled like a rare label"
        text = f"'{name}' is missing in {counted(missing, 'record')}, which is {fate}."
        notes.append(Note(text, warning=missing == len(series)))
    return labels, notes + note_of_lists(labels, name)


def _read_numbers(
    series: pd.Series,
    name: str,
    cells: RawColumns,
    unknown: Codes | None,
    settings: Settings,
    beside: pd.Series | None = None,
) -> tuple[Array, Array, list[Note]]:
    """The values, and the signs of those that are limits. A release has its signs `beside` the numbers."""
    bare, signs = without_signs(series, unknown)
    if beside is not None:
        signs = np.where(signs == "", split_signs(beside.astype(str) + "0")[1], signs)
    numbers = parse_numbers(bare, name, settings.decimal, cells.decimal)
    signs[np.isnan(numbers.values)] = ""
    missing, unreadable = int(np.isnan(numbers.values).sum()), int(numbers.unreadable.sum())
    only_limits = beside is None and 0 < (signs != "").sum() == len(series) - missing
    if unreadable > len(series) - missing or only_limits:
        raise InputError(
            f"Most of the column '{name}' is not numbers. Move it to --categorical if it holds labels, "
            "or to --time if it holds dates or times; or remove units and words from its cells."
        )
    notes = list(numbers.notes)
    if unreadable:
        # Words mean "unknown", but 20-29 or <LOD says something, whose loss shifts the distribution.
        digits = int(series[numbers.unreadable].astype(str).str.contains(_TELLING).sum())
        first = cells.row_numbers[numbers.unreadable][0]
        which = (
            "whose cell is" if unreadable == missing else f"of which {unreadable:,} hold something that is"
        )
        text = (
            f"'{name}' is missing in {counted(missing, 'record')}, {which} not a number (as in row {first})."
        )
        more = (
            f" Of those, {digits:,} hold digits or speak of a limit, as 20-29 or <LOD would: "
            "mend them if they are values, and write a limit like <0.5."
        )
        notes.append(Note(text + more, warning=True) if digits else Note(text))
    else:
        notes += _note_of_gaps(name, numbers.values)
    if look_like_times_of_day(numbers.values):
        text = f"'{name}' looks like times of day, such as 1437. As a number it can come back as 1475."
        notes.append(Note(f"{text} If so, move it to --time.", warning=True))
    labels = cells.value_labels.get(series.name)
    # A limit such as >999 is no code for unknown.
    exact = np.where(signs == "", numbers.values, np.nan)
    exact, said = blank_numbers(exact, name, unknown, labelled=labels.words if labels else ())
    return np.where(signs == "", exact, numbers.values), signs, notes + said


def without_signs(series: pd.Series, unknown: Codes | None) -> tuple[pd.Series, Array]:
    """As `split_signs`, once any limits that --missing names are gone."""
    stated = pd.Series(unknown or (), dtype=object)
    return split_signs(blank_labels(series, tuple(stated[split_signs(stated)[1] != ""])))


def note_of_lost_signs(name: str, signs: Array) -> list[Note]:
    count = int((signs != "").sum())
    text = (
        f"'{name}' has {counted(count, 'limit')} such as <5 or 90+, taken as exact. With --epsilon no column "
        "is made for their signs, since no record may decide that. Make one, and name it in --categorical."
    )
    return [Note(text, warning=True)] if count else []


def _note_of_gaps(name: str, values: Array) -> list[Note]:
    gaps = int(np.isnan(values).sum())
    return [Note(f"'{name}' is missing in {counted(gaps, 'record')}.")] if gaps else []


def side_by_side(columns: list[Array], size: int, dtype: type) -> Array:
    """(size, columns), even if there are none."""
    return np.column_stack(columns) if columns else np.empty((size, 0), dtype=dtype)


def numeric_mark_of(column: Column, values: Array, decimals: int | None, dtype: str) -> Numeric:
    """The mark for a column with so many decimals. It keeps the input's type if that is a plain number's."""
    if not re.fullmatch(r"(u?int|float)(8|16|32|64)", dtype, flags=re.IGNORECASE) or dtype == "float16":
        dtype = "int64" if decimals == 0 and np.nanmax(np.abs(values)) < EXACT_IN_FLOATS else "float64"
    return Numeric(column.name, decimals == 0, decimals, int(np.isnan(values).sum()), dtype, column.typed)

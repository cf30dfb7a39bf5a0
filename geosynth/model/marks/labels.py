"""Which labels and how many decimals a release has, as the records themselves decide."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from geosynth import limits, times
from geosynth.errors import Note, counted
from geosynth.marks.censoring import NOT_CENSORED, limit_levels, spell_limit
from geosynth.marks.cleaning import CleanColumns, numeric_mark_of, side_by_side
from geosynth.marks.columns import Column
from geosynth.marks.labels import Level
from geosynth.marks.missing import code_levels, label_of_codes
from geosynth.marks.schema import Categorical, Marks, Numeric, Time
from geosynth.model.method import LearnedMarks
from geosynth.protection.rare_values import (
    common_limits,
    finer,
    people_by_level,
    pool_rare,
    usual_decimals,
    usual_step,
)
from geosynth.protection.thresholds import CROWD
from geosynth.records import Array


def learn_marks(columns: CleanColumns, min_count: int) -> LearnedMarks:
    """Round the few values that are finer than the rest, and pool the labels of under `min_count` people.

    For the audit of a model, nothing is learned that it has no room for: an older one has no limits, no codes
    of dates and no parents. Whatever else differs shows that it is of other records.
    """
    numeric, values, notes, coded = [], [], [], []
    fewest, model = max(min_count, CROWD), columns.of_model
    pooled: dict[str, Mapping[Level, int]] = {}
    for column, numbers in columns.numbers.items():
        label = None
        if column in columns.signs:
            label, level, numbers, said = _learn_limits(column, columns, fewest)
            if (
                label
                and model
                and _took_limits_as_missing(model, column.name, (columns.signs[column] != "").sum())
            ):
                numbers = np.where(columns.signs[column] == "", numbers, np.nan)
                text = f"'{column.typed}' has censored values, taken as missing as the model took them."
                label, said, pooled[column.name] = None, [Note(text)], {}
            notes += said
        learn = _learn_time if column.kind == "time" else _learn_number
        mark, numbers, odd = learn(column, numbers, columns.dtypes[column], columns.person)
        if odd:
            notes.append(Note(f"'{column.typed}' is rounded in {counted(odd, 'record')}, to match the rest."))
        if column in columns.date_codes and (model is None or column.name in model.coded):
            label, level = _learn_date_codes(column, columns, fewest)
        if label:  # A record with a code or a limit has no value, and yet none is missing.
            numbers = np.where(level < len(label.levels) - 1, np.nan, numbers)
            mark = replace(mark, missing=int(np.isnan(numbers[level == len(label.levels) - 1]).sum()))
            coded.append((label, level))
        numeric.append(mark)
        values.append(numbers)
    categorical, codes = [], []
    known = {mark.name: (mark.levels, mark.has_parents) for mark in model.categorical} if model else {}
    for column, given in columns.labels.items():
        for to_parents in True, False:
            labels, pooled[column.name], said = pool_rare(
                given, column.typed, min_count, column.period, columns.person, to_parents=to_parents
            )
            if known.get(column.name) in (None, (labels.levels, labels.has_parents)):
                break
        categorical.append(
            Categorical(
                column.name,
                labels.levels,
                (),
                labels.ordered,
                labels.dtype,
                column.period,
                column.typed,
                has_parents=labels.has_parents,
            )
        )
        codes.append(labels.codes)
        notes += said
    categorical += [label for label, _ in coded]
    codes += [level for _, level in coded]
    _check_combinations(codes)
    return LearnedMarks(
        Marks(tuple(categorical), tuple(numeric)),
        side_by_side(codes, columns.size, np.int64),
        side_by_side(values, columns.size, float),
        pooled,
        notes,
    )


def _took_limits_as_missing(model: Marks, name: str, count: int) -> bool:
    lacking = {mark.name: mark.missing for mark in model.numeric}
    return name not in model.coded and lacking.get(name, 0) >= count


def _learn_date_codes(column: Column, columns: CleanColumns, fewest: int) -> tuple[Categorical | None, Array]:
    """The label, if the `fewest` people share a code, and each record's level."""
    days = columns.date_codes[column]
    distinct, level = np.unique(days, return_inverse=True)
    common = people_by_level(level, columns.person, len(distinct)) >= fewest
    if not len(kept := distinct[common & ~np.isnan(distinct)]):
        return None, level
    label = label_of_codes(column.name, _free(f"{column.name} code", columns.names), kept)
    return label, code_levels(days, label)


def _learn_limits(
    column: Column, columns: CleanColumns, fewest: int
) -> tuple[Categorical | None, Array, Array, list[Note]]:
    """Likewise; then the numbers with their limits as released, and what the steward is told."""
    numbers, signs = columns.numbers[column], columns.signs[column]
    kept = common_limits(numbers, signs, fewest, columns.person)
    level, name = limit_levels(numbers, signs, kept), _free(f"{column.name}_censored", columns.names)
    is_kept = level < len(kept)
    released = np.where(is_kept, np.array([*(limit for _, limit in kept), np.nan])[level], numbers)
    fates = {
        f"released as the limit, with the sign in a new column, '{name}'": is_kept,
        f"moved to a wider or nearby limit, since under {fewest} people have each": is_kept
        & (released != numbers),
        f"taken as exact, since under {fewest} people have such a sign": (signs != "") & ~is_kept,
    }
    notes = [
        Note(f"'{column.typed}' has {counted(int(rows.sum()), 'censored value')}, {fate}.")
        for fate, rows in fates.items()
        if rows.any()
    ]
    levels = [spell_limit(limit) for limit in kept]
    label = Categorical(name, (*levels, None), (*levels, NOT_CENSORED), dtype="str", codes_of=column.name)
    return label if kept else None, level, released, notes


def _free(name: str, taken: Collection[str]) -> str:
    return _free(f"{name}s", taken) if name.casefold() in map(str.casefold, taken) else name


def _learn_number(
    column: Column, values: Array, dtype: str, person: Array | None
) -> tuple[Numeric, Array, int]:
    """The mark, its values, and how many of those were rounded."""
    decimals = usual_decimals(values, dtype, person)
    odd = 0 if decimals is None else int(finer(values, decimals, dtype).sum())
    return (
        numeric_mark_of(column, values, decimals, dtype),
        np.round(values, decimals or 0) if odd else values,
        odd,
    )


def _learn_time(column: Column, values: Array, form: str, person: Array | None) -> tuple[Numeric, Array, int]:
    """Likewise. A time is rounded down, so that it keeps its day."""
    seconds = times.seconds(values)
    step = usual_step(seconds, person)
    mark = Time(column.name, missing=int(np.isnan(values).sum()), column=column.typed, step=step, form=form)
    return mark, seconds // step * step / times.SECONDS_PER_DAY, int((seconds % step > 0).sum())


def _check_combinations(codes: list[Array]) -> None:
    if codes and len(codes[0]) > limits.GROUPS:
        groups = np.zeros_like(codes[0])
        for column in codes:
            groups = pd.factorize(groups * (column.max() + 1) + column)[0]
        limits.check(
            "combinations of labels", groups.max() + 1, limits.GROUPS, "Name fewer in --categorical."
        )

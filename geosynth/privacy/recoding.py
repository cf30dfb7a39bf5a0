"""The cells of the marks as the curators hold them. Each record's numbers follow from its own cells."""

import numpy as np
import pandas as pd

from geosynth.marks.cleaning import CleanColumns, side_by_side
from geosynth.marks.labels import Labels, Level, spell
from geosynth.marks.schema import Categorical, periods_of_levels
from geosynth.model.method import LearnedMarks
from geosynth.privacy.answers import MeasuredMarks
from geosynth.privacy.queries.ranges import LARGEST
from geosynth.privacy.steward_notes import lost_labels
from geosynth.records import Array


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

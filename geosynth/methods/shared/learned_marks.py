"""Which labels and how many decimals a release has, as the records themselves decide."""

import numpy as np
import pandas as pd

from geosynth import limits
from geosynth.errors import Note, counted
from geosynth.marks.cleaning import CleanColumns, numeric_mark_of, side_by_side
from geosynth.marks.schema import Categorical, Marks
from geosynth.methods.base import LearnedMarks
from geosynth.protection.precision import finer, usual_decimals
from geosynth.protection.rare_labels import pool_rare
from geosynth.records import Array


def learn_marks(columns: CleanColumns, min_count: int) -> LearnedMarks:
    """Round the few values that are finer than the rest, and pool the labels of under `min_count` people."""
    numeric, values, notes = [], [], []
    for column, numbers in columns.numbers.items():
        dtype = columns.dtypes[column]
        decimals = usual_decimals(numbers, dtype, columns.person)
        numeric.append(numeric_mark_of(column, numbers, decimals, dtype))
        if decimals is not None and (odd := int(finer(numbers, decimals, dtype).sum())):
            numbers = np.round(numbers, decimals)
            notes.append(Note(f"'{column.typed}' is rounded in {counted(odd, 'record')}, to match the rest."))
        values.append(numbers)
    categorical, codes, pooled = [], [], {}
    for column, labels in columns.labels.items():
        labels, pooled[column.name], said = pool_rare(
            labels, column.typed, min_count, column.period, columns.person
        )
        categorical.append(
            Categorical(
                column.name, labels.levels, (), labels.ordered, labels.dtype, column.period, column.typed
            )
        )
        codes.append(labels.codes)
        notes += said
    _check_combinations(codes)
    return LearnedMarks(
        Marks(tuple(categorical), tuple(numeric)),
        side_by_side(codes, columns.size, np.int64),
        side_by_side(values, columns.size, float),
        pooled,
        notes,
    )


def _check_combinations(codes: list[Array]) -> None:
    if codes and len(codes[0]) > limits.GROUPS:
        groups = np.zeros_like(codes[0])
        for column in codes:
            groups = pd.factorize(groups * (column.max() + 1) + column)[0]
        limits.check(
            "combinations of labels", groups.max() + 1, limits.GROUPS, "Name fewer in --categorical."
        )

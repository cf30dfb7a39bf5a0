"""The marks of a file that the strict reader took. Unlike in `cleaning`, no whole column has a say."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geosynth.errors import Note, counted
from geosynth.io.read.moments import note_of_zones
from geosynth.io.read.strict.cell_values import read_numbers, read_periods, read_times
from geosynth.marks.cleaning import CleanColumns, RawColumns
from geosynth.marks.columns import Column
from geosynth.marks.labels import Labels, clean_labels, spell, to_level
from geosynth.marks.missing import MissingCodes, blank_labels, blank_numbers
from geosynth.settings import Settings


def clean_by_cell(
    plan: Sequence[Column], cells: RawColumns, missing: MissingCodes, settings: Settings
) -> tuple[CleanColumns, list[Note]]:
    labels, numbers, dtypes, notes = {}, {}, {}, list[Note]()
    for column, series in zip(plan, cells.columns, strict=True):
        name, codes, dtypes[column] = column.typed, missing.of(column.typed), str(series.dtype)
        if column.kind == "categorical":
            labels[column] = _as_written(blank_labels(series, codes))
        elif column.kind == "numeric":
            read = read_numbers(series, name, settings.decimal, cells.decimal)
            # Likely codes for unknown are only warned of: to act on them would be to look at other records.
            numbers[column], said = blank_numbers(read.values, name, codes, fewest=np.inf)
            notes += [*read.notes, *said, *_not_numbers(name, int(read.unreadable.sum()))]
        elif column.period is not None:
            known = blank_labels(series, codes)
            periods, said = read_periods(known, name, column.period, settings.date_order, codes == ())
            labels[column] = clean_labels(periods)
            notes += said + note_of_zones(series, name)
        else:
            found = read_times(blank_labels(series, codes), name, settings.date_order, codes == ())
            numbers[column], dtypes[column] = found.values, found.form
            notes += found.notes + note_of_zones(series, name)
    return CleanColumns(len(cells.numbers), labels, numbers, dtypes, strict=True), notes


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
        "such as 90+ or <5, or move a column of labels to --categorical."
    )
    return [Note(text, warning=True)] if count else []

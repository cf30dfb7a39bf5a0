"""Whose row it is. The ids become hashes at once, and no output holds even those."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geosynth.errors import InputError, Note, counted
from geosynth.io.read.numbers import EXACT_IN_FLOATS
from geosynth.io.read.points import GOOD, NO_ID, Points
from geosynth.marks.labels import label_keys
from geosynth.marks.missing import Codes, blank_labels
from geosynth.records import Array


def read_person(
    points: Points, name: Any, codes: Codes | None, required: bool = False
) -> tuple[Points, Array]:
    """The points, and for each row a number that is equal for equal ids, in this file and in any other.

    Ids that differ only in case, spaces or type are one. Rows without an id could be anybody's. They are left
    out if an id is `required`, and otherwise those at one place count as one person.
    """
    try:
        position, distinct = pd.factorize(blank_labels(points.table.frame[name], codes, None))
    except TypeError:
        raise InputError(
            f"The column '{name}' holds lists or the like. Give --person one id a row."
        ) from None
    ids = np.array([*(label_keys(one)[0].replace(" ", "") for one in distinct), ""], object)
    unknown, notes = (ids == "")[position], []
    if unknown.all():
        raise InputError(f"The column '{name}' is empty. Name a column of ids in --person.")
    if distinct.dtype.kind == "f" and np.abs(distinct.to_numpy(float)).max() >= EXACT_IN_FLOATS:
        text = (
            f"'{name}' holds ids of over 15 digits as floating-point numbers, which cannot keep them apart. "
            "Several people may count as one: export the column as text."
        )
        notes.append(Note(text, warning=True))
    if required:
        points = replace(points, reasons=np.where(unknown & (points.reasons == GOOD), NO_ID, points.reasons))
    elif unknown.any():
        text = f"'{name}' is missing in {counted(int(unknown.sum()), 'row')}."
        notes.append(Note(f"{text} Those at one place count as one person.", bool(unknown.mean() > 0.05)))
    by_place = pd.util.hash_pandas_object(pd.DataFrame(points.xy), index=False).to_numpy()
    person = np.where(unknown, by_place, pd.util.hash_array(ids)[position])
    return replace(points, notes=(*points.notes, *notes)), person

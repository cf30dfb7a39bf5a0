"""Whose row it is. The ids become hashes at once, and no output holds even those."""

from typing import Any

import numpy as np
import pandas as pd

from geosynth.errors import InputError, Note, counted
from geosynth.io.read.no_guesses import must_not_guess
from geosynth.marks.labels import label_keys
from geosynth.marks.missing import Codes, blank_labels
from geosynth.records import Array


def read_person(
    column: pd.Series, name: Any, xy: Array, codes: Codes | None, no_guesses: bool = False
) -> tuple[Array, list[Note]]:
    """(rows,): a number that is equal for equal ids, in this file and in any other.

    Ids that differ only in case, spaces or type are one. Rows without an id could be anybody's, so those at
    one place count as one person.
    """
    try:
        position, distinct = pd.factorize(blank_labels(column, codes, None))
    except TypeError:
        raise InputError(
            f"The column '{name}' holds lists or the like. Give --person one id a row."
        ) from None
    ids = np.array([*(label_keys(one)[0] for one in distinct), ""], object)
    unknown = (ids == "")[position]
    if unknown.all():
        raise InputError(f"The column '{name}' is empty. Name a column of ids in --person.")
    if no_guesses and unknown.any():
        raise must_not_guess(
            "whose a row is", f"Fill in '{name}' for every row, or remove those without an id."
        )
    by_place = pd.util.hash_pandas_object(pd.DataFrame(xy), index=False).to_numpy()
    person = np.where(unknown, by_place, pd.util.hash_array(ids)[position])
    rows = counted(int(unknown.sum()), "row")
    text = f"'{name}' is missing in {rows}. Those at one place count as one person."
    return person, [Note(text, warning=bool(unknown.mean() > 0.05))] if unknown.any() else []

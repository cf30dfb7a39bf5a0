"""Codes among dates, such as 9999-12-31 for "not ended" or 1900-01-01 for "unknown".

Such a code is no date, so the date is missing. Where enough people have the code, a label that is never a
column of its own says so. It is drawn like any other label, and the code is written back in the date's place.
"""

import numpy as np

from geosynth import times
from geosynth.errors import Note, counted
from geosynth.marks.missing import CROWD
from geosynth.marks.schema import Categorical
from geosynth.records import Array

# In years from the other dates: a day that CROWD records share is a code, and a rarer one a code or a slip.
SHARED_AND_APART, RARE_AND_APART = 10, 100
# Of two days with nothing else to go by, the one nearer to this is the date.
_NOWADAYS = times.from_stamps(np.array("2020-01-01", "M8[D]"))


def find_codes(moments: Array) -> Array:
    """Which of a column's values are no dates: those that lie by themselves, far from the others."""
    days = times.day_of(moments)
    distinct, records = np.unique(days[~np.isnan(days)], return_counts=True)
    if len(distinct) < 2:
        return np.zeros(len(days), bool)
    era = np.cumsum(np.diff(distinct, prepend=distinct[0]) > SHARED_AND_APART * times.DAYS_PER_YEAR)
    size = np.bincount(era)[era]
    main = era[np.lexsort([np.abs(distinct - _NOWADAYS), -size])[0]]
    dates = np.concatenate([[-np.inf], distinct[(size >= CROWD) | (era == main)], [np.inf]])
    after = np.searchsorted(dates, distinct)
    years = np.minimum(dates[after] - distinct, distinct - dates[after - 1]) / times.DAYS_PER_YEAR
    return np.isin(days, distinct[years > np.where(records >= CROWD, SHARED_AND_APART, RARE_AND_APART)])


def label_of_codes(date: str, name: str, days: Array) -> Categorical:
    """The label `name`, for the codes of `date` that fall on these `days`. Its last level is no code."""
    codes = tuple(times.to_stamps(days).astype("datetime64[D]").astype(str).tolist())
    return Categorical(name, (*codes, None), (*codes, "no code"), dtype="str", codes_of=date)


def code_levels(moments: Array, label: Categorical) -> Array:
    """Each value's level of that label."""
    is_level = times.day_of(moments)[:, None] == label.first_days
    return np.where(is_level.any(axis=1), is_level.argmax(axis=1), len(label.levels) - 1)


def note_of_codes(name: str, count: int, kept: bool) -> list[Note]:
    """It names no code, which could be somebody's true date after all."""
    fate = "missing"
    if kept:
        fate = (
            "codes, and released at a like rate where enough people have one. --missing can name them instead"
        )
    option = f'--missing "{name}="' if " " in name else f"--missing {name}="
    text = (
        f"'{name}' has {counted(count, 'value')} far from all its other dates, as codes for unknown or not "
        f"ended are. They are taken as {fate}. If they are true dates, give {option} with nothing after it."
    )
    return [Note(text, warning=True)] if count else []

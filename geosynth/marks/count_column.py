"""A table of places, with the number of records at each."""

from dataclasses import replace
from typing import Any

import numpy as np

from geosynth import limits
from geosynth.errors import InputError, Note, counted
from geosynth.io.read.numbers import parse_numbers
from geosynth.io.read.points import GOOD, NO_COUNT, ZERO_COUNT, Points
from geosynth.marks.missing import Codes, blank_numbers
from geosynth.records import Array
from geosynth.settings import Settings


def read_counts(points: Points, name: Any, codes: Codes | None, settings: Settings) -> tuple[Points, Array]:
    """The points, with a reason for each row that stands for no record; and each row's count."""
    numbers = parse_numbers(points.table.frame[name], name, settings.decimal, points.decimal)
    # The largest count may well be true, so it is never set aside on a guess.
    counts, notes = blank_numbers(numbers.values, str(name), codes, fewest=np.inf)
    good = points.reasons == GOOD
    if len(wrong := np.flatnonzero(good & ((counts < 0) | (counts % 1 > 0)))):
        raise InputError(
            f"The counts in '{name}' must be whole numbers from zero up, and {len(wrong):,} are not (as in "
            f"row {points.table.numbers[wrong[0]]}). Weights and rates cannot be used; name any code for "
            "unknown with --missing."
        )
    if not (counts[good] > 0).any() and good.any():
        raise InputError(f"The column '{name}' counts no records. Name a column of whole numbers in --count.")
    limits.check(f"records by '{name}'", np.nansum(counts[good]), limits.ROWS, "Check --count.")
    if unread := int(np.isnan(counts[good]).sum()):
        text = (
            f"'{name}' has no readable count in {counted(unread, 'row')}, so any records there are left out."
        )
        notes.append(Note(text, warning=True))
    if counts[good & (counts > 1)].sum() > np.nansum(counts[good]) / 2:
        text = (
            "Most records share their row with others. The audit tests whether one of them can be told, not "
            "whether their place can: its membership and copy tests have the same places on both sides."
        )
        notes.append(Note(text, warning=True))
    reasons = np.select([~good, np.isnan(counts), counts == 0], [points.reasons, NO_COUNT, ZERO_COUNT], GOOD)
    points = replace(points, reasons=reasons.astype(np.int8), notes=(*points.notes, *numbers.notes, *notes))
    return points, np.where(reasons == GOOD, counts, 0).astype(np.int64)

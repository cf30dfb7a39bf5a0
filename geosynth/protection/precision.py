"""Decimals, and steps of time. A few records must not decide how all are written: that would show them."""

import numpy as np

from geosynth.protection.people import people_by_level
from geosynth.records import Array

MOST_DECIMALS = 6
# So many people, and at most one in twenty, may have more decimals than the rest and are rounded.
MOST_ODD, ODD_ONE_IN = 4, 20
# The seconds to which times are kept: a day, an hour, round parts of one, a minute and a second.
TIME_STEPS = 86_400, 3600, 1800, 900, 600, 300, 60, 1


def usual_decimals(values: Array, dtype: str = "float64", person: Array | None = None) -> int | None:
    """The fewest decimals that write all but a few people's values; None if that is over MOST_DECIMALS."""
    known = ~np.isnan(values)
    return next((d for d in range(MOST_DECIMALS + 1) if _few(finer(values, d, dtype), known, person)), None)


def usual_step(seconds: Array, person: Array | None = None) -> int:
    """The longest of TIME_STEPS that divides all but a few people's times."""
    return next(step for step in TIME_STEPS if _few(seconds % step > 0, ~np.isnan(seconds), person))


def _few(odd: Array, known: Array, person: Array | None) -> bool:
    odd_people, people = (people_by_level(rows.astype(int), person, 2)[1] for rows in (odd, known))
    return bool(odd_people <= min(MOST_ODD, people // ODD_ONE_IN))


def finer(values: Array, decimals: int, dtype: str) -> Array:
    """Which values need more decimals. `dtype` is the column's type in the input."""
    # Single precision blurs the seventh digit, and sums blur the sixteenth.
    slack = np.abs(values) * (2e-7 if dtype.lower() == "float32" else 1e-15)
    return np.abs(np.round(values, decimals) - values) > slack

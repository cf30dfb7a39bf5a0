"""The decimals of a numeric mark. A few records must not decide how all are written: that would show them."""

import numpy as np

from geosynth.protection.people import people_by_level
from geosynth.records import Array

MOST_DECIMALS = 6
# So many people, and at most one in twenty, may have more decimals than the rest and are rounded.
MOST_ODD, ODD_ONE_IN = 4, 20


def usual_decimals(values: Array, dtype: str = "float64", person: Array | None = None) -> int | None:
    """The fewest decimals that write all but a few people's values; None if that is over MOST_DECIMALS."""

    def people(rows: Array) -> int:
        return int(people_by_level(rows.astype(int), person, 2)[1])

    odd = min(MOST_ODD, people(~np.isnan(values)) // ODD_ONE_IN)
    return next((d for d in range(MOST_DECIMALS + 1) if people(finer(values, d, dtype)) <= odd), None)


def finer(values: Array, decimals: int, dtype: str) -> Array:
    """Which values need more decimals. `dtype` is the column's type in the input."""
    # Single precision blurs the seventh digit, and sums blur the sixteenth.
    slack = np.abs(values) * (2e-7 if dtype.lower() == "float32" else 1e-15)
    return np.abs(np.round(values, decimals) - values) > slack

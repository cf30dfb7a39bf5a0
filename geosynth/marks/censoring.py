"""Numbers of which only a limit is known, such as <2.0 or 90+.

Such a cell is no value, so the number is missing, and a label says which limit the record has. That is how
the codes of dates are kept too (see `missing`). The label is drawn like any other. Its limit is then written
in the number's place, and its sign in a column of its own, so the two cannot disagree.
"""

from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

import numpy as np

from geosynth.marks.labels import Level, spell
from geosynth.records import Array

# A sign and a number.
Limit = tuple[str, float]

NOT_CENSORED = "no"


def spell_limit(limit: Limit) -> str:
    sign, number = limit
    return f"{sign}{spell(float(number))}"


def read_limit(level: Level) -> Limit:
    """A level of the label. The last one is for a record without a limit."""
    if level is None:
        return NOT_CENSORED, np.nan
    number = str(level).lstrip("<>=")
    return str(level).removesuffix(number), float(number)


def rounded_outwards(limit: Limit) -> Limit:
    """To one digit, so that it is still true: <0.23 becomes <0.3."""
    sign, number = limit[0], Decimal(str(limit[1]))
    way = ROUND_CEILING if "<" in sign else ROUND_FLOOR
    return sign, float(number.quantize(Decimal(1).scaleb(number.adjusted()), way)) + 0.0


def limit_levels(values: Array, signs: Array, limits: Sequence[Limit]) -> Array:
    """Each record's position among the `limits`: the tightest of its sign that is true, or else the loosest.

    A record with no sign, or one that no limit has, comes after them.
    """
    levels = np.full(len(values), len(limits))
    for sign in {sign for sign, _ in limits}:
        side, rows = 1 if "<" in sign else -1, (signs == sign) & ~np.isnan(values)
        ends, places = np.transpose(
            sorted((side * end, i) for i, (own, end) in enumerate(limits) if own == sign)
        )
        # Single precision blurs the seventh digit.
        own = side * values[rows] - 2e-7 * np.abs(values[rows])
        levels[rows] = places[np.searchsorted(ends[:-1], own)]
    return levels

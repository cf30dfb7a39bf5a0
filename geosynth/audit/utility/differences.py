"""Whether the real and the synthetic records differ by enough to matter, and by more than chance."""

import numpy as np
from scipy.special import ndtri, rel_entr

from geosynth.audit.subsets import share
from geosynth.records import Array

# How often a fresh real sample may be said to differ, over all the comparisons of one measure.
FALSE_WARNINGS = 0.002
# Two shares differ notably if the odds of one are so many times the other's, as with 60% and 50%.
NOTABLE_ODDS = 1.5


def sure_score(comparisons: int) -> float:
    """The standard errors that a difference must exceed, if it is one of so many."""
    return float(-ndtri(FALSE_WARNINGS / 2 / max(comparisons, 1)))


def odds_differ(one: Array, other: Array) -> Array:
    odds, against = one * (1 - other), other * (1 - one)
    return np.maximum(odds, against) > NOTABLE_ODDS * np.minimum(odds, against)


def share_score(one: Array, size: Array | int, other: Array, other_size: Array | int) -> Array:
    """The standard errors between two shares of so many records: the root of the likelihood-ratio statistic.

    Unlike the difference over its standard error, it can be trusted where a share is near 0 or 1.
    """
    pooled = share(one * size + other * other_size, np.add(size, other_size))
    halves = [
        records * (rel_entr(part, pooled) + rel_entr(1 - part, 1 - pooled))
        for part, records in ((one, size), (other, other_size))
    ]
    return np.sqrt(np.maximum(2 * np.add(*halves), 0))

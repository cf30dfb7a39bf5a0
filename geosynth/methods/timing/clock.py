"""A time of day: first its hour or a pile such as "midnight means unknown", and then its second."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from geosynth.choice import choose
from geosynth.protection.bins import CROWD, FEWEST_IN_BIN
from geosynth.protection.precision import TIME_STEPS
from geosynth.records import Array
from geosynth.times import SECONDS_PER_HOUR

HOURS = 24
# A pile has this share of the records, and so many times those that its hour and its minute would explain.
PILE_SHARE, PILE_PROMINENCE, MOST_PILES = 0.005, 3, 8
# People round times. This is the longest of TIME_STEPS that each second of the hour is a multiple of.
_ROUNDNESS = np.argmax(np.arange(SECONDS_PER_HOUR) % np.array(TIME_STEPS)[:, None] == 0, axis=0)


@dataclass(frozen=True)
class Clock:
    """
    Attributes
    ----------
    column : int
    piles : (piles,) int array
        Seconds of the day. Their classes follow those of the hours.
    counts : (classes,) int array
    by_roundness : (steps,) array
        The records outside the piles that are rounded to each of TIME_STEPS, and to no longer one.
    """

    column: int
    piles: Array
    counts: Array
    by_roundness: Array

    @classmethod
    def of(cls, column: int, seconds: Array) -> Self:
        seconds = seconds.astype(int)
        piles = _piles(seconds)
        rounded = np.bincount(
            _ROUNDNESS[seconds[~np.isin(seconds, piles)] % SECONDS_PER_HOUR], minlength=len(TIME_STEPS)
        )
        rounded = np.where(rounded >= min(CROWD, rounded.max()), rounded, 0)
        classes = cls(column, piles, np.empty(0), rounded).class_of(seconds)
        return cls(column, piles, np.bincount(classes, minlength=HOURS + len(piles)), rounded)

    def class_of(self, seconds: Array) -> Array:
        pile = HOURS + np.searchsorted(self.piles, seconds)
        return np.where(np.isin(seconds, self.piles), pile, seconds // SECONDS_PER_HOUR).astype(int)

    def draw(self, classes: Array, rng: np.random.Generator) -> Array:
        """A second of the day in each class. Within an hour, only its roundness is learned."""
        weights = self.by_roundness[_ROUNDNESS] / np.bincount(_ROUNDNESS)[_ROUNDNESS]
        weights[0] += not weights.any()
        in_hour = classes * SECONDS_PER_HOUR + rng.permutation(choose(weights, len(classes), rng))
        return np.where(classes < HOURS, in_hour, np.append(self.piles, 0)[np.maximum(classes - HOURS, -1)])


def _piles(seconds: Array) -> Array:
    distinct, counts = np.unique(seconds, return_counts=True)
    hour, within = np.divmod(distinct, SECONDS_PER_HOUR)
    in_hour, at_minute = (np.bincount(key, counts)[key] - counts for key in (hour, within))
    elsewhere = len(seconds) - counts - in_hour - at_minute
    expected = (in_hour + 1) * (at_minute + 1) / (elsewhere + 1)
    large = counts >= max(FEWEST_IN_BIN, PILE_SHARE * len(seconds))
    piles = np.flatnonzero(large & (counts > PILE_PROMINENCE * (expected + np.sqrt(expected))))
    return np.sort(distinct[piles[np.argsort(-counts[piles], kind="stable")[:MOST_PILES]]])

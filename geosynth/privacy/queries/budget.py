"""The three things that may be asked about the records."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from geosynth.privacy.axes import Axis
from geosynth.records import Array


class Answer(NamedTuple):
    """Counts, each with Laplace noise of that scale."""

    counts: Array
    scale: float

    def above(self, chance: float) -> Array:
        """Which counts are so high that noise alone would lift any of them there with only this chance."""
        return self.counts > self.scale * np.log(self.counts.size / (2 * chance))


def pooled(answers: Sequence[Answer]) -> tuple[float, float]:
    """The best estimate of a total that the counts of each answer add up to, and its sd."""
    precision = np.array([1 / (2 * one.counts.size * one.scale**2) for one in answers])
    totals = [one.counts.sum() for one in answers]
    return float(np.average(totals, weights=precision)), float(precision.sum() ** -0.5)


class Respondent(ABC):
    """`query` is the name in the ledger, and `epsilon` and `delta` are what may be spent on it."""

    @abstractmethod
    def counts(self, query: str, epsilon: float, *axes: Axis, sign: Axis | None = None) -> Answer:
        """The records in each cell of the axes' table. Those in class 0 of `sign` count as minus one."""

    @abstractmethod
    def unlisted(self, query: str, epsilon: float, listed: Mapping[int, Collection[str]]) -> Answer:
        """The records that have any label which is not `listed` for its column."""

    @abstractmethod
    def labels(
        self, query: str, epsilon: float, delta: float, listed: Mapping[int, Collection[str]]
    ) -> dict[int, list[str]]:
        """By column, further labels that so many records have that they may be released; the commonest first.

        Each record names one of its labels that are not yet `listed` for their columns, by lot.
        """


# How epsilon is shared: each query gets its weight's part. No choice here can weaken the guarantee.

ROUGH_SIZE = 0.7

# The search for labels. COMMON_LABELS and LAST_LABELS are for each column.
COMMON_LABELS, RARER_LABELS, LABELS_LEFT, LAST_LABELS = 2.0, 6.0, 0.8, 3.0

# The other columns, one by one.
PRECISION = 1.2
FIND_RANGE, BINS = 2.5, 5.0

# The places. Each round cuts the cells of the one before where they hold many records.
PLACE_ROUNDS = 1.0, 3.5, 31.0
# Addresses or a population say much of where records are, so the rounds get this share of their weights.
UNDER_BASE_MEASURE = 0.4
MAP_LAYER = 2.0

# A variable by itself, and by each of its parents: zones, the groups, a layer, and another variable.
MARGIN, BY_LAYER, BY_VARIABLE, CYCLE_BY_VARIABLE = 3.0, 3.0, 1.5, 2.0
GROUP_BY_ZONE = 10.0
NUMBER_BY_ZONE, NUMBER_BY_GROUP = 4.5, 7.0
OTHER_BY_ZONE, OTHER_BY_GROUP = 3.0, 3.0
# The weights of the tables that hold the groups are for so many of them. Fewer are fuller, and need less.
USUAL_GROUPS = 16
# Their table by zone is for groups of so many scales of the noise. In smaller ones it would show little.
USUAL_SIGNAL, ZONE_FACTORS = 400, (0.5, 1.3)

# What is set aside for the tables, while the columns are measured: for size and places, and each mark.
THE_SIZE = 3.0
PLACES = THE_SIZE + sum(PLACE_ROUNDS)
A_LABEL = 5.0
A_NUMBER = NUMBER_BY_ZONE + NUMBER_BY_GROUP + BY_VARIABLE
A_TIME = 3 * MARGIN + 2 * (OTHER_BY_ZONE + OTHER_BY_GROUP)

# A column's queries need their whole weights in a file of under so many scales of the noise at weight one.
FULL_SEARCH, LEAST_SEARCH = 20, 0.2


def ease(scales: float) -> float:
    """The share of their weights that they take, in a file of so many scales. The tables get the rest."""
    return float(np.clip(np.sqrt(FULL_SEARCH / max(scales, 1)), LEAST_SEARCH, 1))


def for_groups(groups: int) -> float:
    """The factor on the weight of a table that holds so many groups."""
    return float(np.cbrt(groups / USUAL_GROUPS))


def groups_by_zone(groups: int, signal: float) -> float:
    """`signal` is the number of records, in scales of the noise at the whole of the tables' epsilon."""
    factor = np.clip(np.sqrt(signal / groups / USUAL_SIGNAL), *ZONE_FACTORS)
    return float(GROUP_BY_ZONE * for_groups(groups) * factor)

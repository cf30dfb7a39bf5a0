"""What the curator is asked. Nothing here sees a record: all that it knows of them is an `Answer`.

budget    each query's share of epsilon
columns   the first curator's queries: each column's labels and decimals
ranges    and its range and bins
tables    the second curator's: the size, then the places, then each variable by what it depends on
places    the counts in cells and by map layers
variables the order of the variables, and the tables that each gets
contrasts the few coarse classes that those tables count
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from geosynth.privacy.partitions import Partition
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


class CuratorInterface(ABC):
    """`query` is the name in the ledger, and `epsilon` and `delta` are what may be spent on it."""

    @abstractmethod
    def counts(
        self, query: str, epsilon: float, *partitions: Partition, sign: Partition | None = None
    ) -> Answer:
        """The records in each cell of the partitions' table. Those in class 0 of `sign` count minus one."""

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

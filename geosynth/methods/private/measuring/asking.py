"""The three things that may be asked about the records."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from geosynth.methods.private.axes import Axis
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

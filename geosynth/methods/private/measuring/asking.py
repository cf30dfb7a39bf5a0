"""The two things that may be asked about the records."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from geosynth.methods.private.axes import Axis
from geosynth.records import Array


class Answer(NamedTuple):
    """Counts, each with Laplace noise of that scale."""

    counts: Array
    scale: float

    @property
    def total(self) -> tuple[float, float]:
        """Their sum, and its variance."""
        return float(self.counts.sum()), 2 * self.counts.size * self.scale**2

    def above(self, chance: float) -> Array:
        """Which counts are so high that noise alone would lift any of them there with only this chance."""
        return self.counts > self.scale * np.log(self.counts.size / (2 * chance))


class Respondent(ABC):
    """`query` is the name in the ledger, and `epsilon` and `delta` are what may be spent on it."""

    @abstractmethod
    def counts(self, query: str, epsilon: float, *axes: Axis, sign: Axis | None = None) -> Answer:
        """The records in each cell of the axes' table. Those in class 0 of `sign` count as minus one."""

    @abstractmethod
    def labels(self, query: str, epsilon: float, delta: float, column: int) -> dict[str, int]:
        """The labels that so many records have that they may be released, with their noisy counts."""

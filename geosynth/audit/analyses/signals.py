"""What every analysis takes and gives: a data set, and signals that can be measured again on another."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from geosynth.records import Array, Records

T = TypeVar("T")
# What stands for a count of zero under a ratio.
HALF_A_RECORD = 0.5


class DataSet:
    """Real or synthetic records, with what several signals would otherwise each work out from them."""

    def __init__(self, records: Records, rng: np.random.Generator) -> None:
        self.records, self.rng = records, rng
        self._known: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.records)

    def once(self, work: Callable[..., T], *arguments: Hashable) -> T:
        """`work(self, *arguments)`, remembered."""
        if (key := (work, *arguments)) not in self._known:
            self._known[key] = work(self, *arguments)
        return self._known[key]


class Excess(NamedTuple):
    """A count of records or of pairs, and what it would be without the pattern."""

    observed: float
    expected: float

    @classmethod
    def of(cls, cases: Array, records: Array, inside: Array, outside: Array) -> "Excess":
        """The cases inside a window, against the rate outside it. The ratio is then the relative risk.

        `cases` and `records` are counts by class or by row, and the other two select from them.
        """
        elsewhere = records[outside].sum()
        rate = max(cases[outside].sum(), HALF_A_RECORD) / elsewhere if elsewhere else 0.0
        return cls(float(cases[inside].sum()), float(records[inside].sum() * rate))

    @property
    def ratio(self) -> float:
        return self.observed / self.expected if self.expected else np.nan

    @property
    def effect(self) -> float:
        """The logarithm of the ratio. Half a record stands for fewer, but never so as to make an excess."""
        if not self.expected:
            return 0.0
        return float(np.log(max(self.observed, min(HALF_A_RECORD, self.expected)) / self.expected))


class Circle(NamedTuple):
    x: float
    y: float
    radius: float

    def distances(self, xy: Array) -> Array:
        return np.sqrt((xy[:, 0] - self.x) ** 2 + (xy[:, 1] - self.y) ** 2)


@dataclass(frozen=True)
class Signal:
    """What one test found.

    Attributes
    ----------
    subject, where : str
        What it is about, and the window or scale at which it is strongest.
    p : float
        It allows for the windows and scales that the test tried, and not yet for other tests.
    z : float
        The effect in standard errors, with no such allowance.
    measure : callable
        The same effect, in the same window, on any data set.
    circle : Circle, optional
        Where a cluster lies.
    """

    subject: str
    where: str
    p: float
    z: float
    measure: Callable[[DataSet], Excess]
    circle: Circle | None = None


# An analysis gives one of these for each test that it runs, even if the test finds nothing.
Signals = list[Signal]

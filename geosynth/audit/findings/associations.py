"""Each pair of marks: where on one mark are the other's labels most, or least, common?"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations

import numpy as np

from geosynth.audit.context import Context
from geosynth.audit.findings.base import (
    DataSet,
    Finding,
    Label,
    RateTable,
    Variables,
    ends,
    high_values,
    runs,
)
from geosynth.audit.statistics import column_of
from geosynth.records import Array, Records

TENTHS = np.arange(1, 10) / 10


@dataclass(frozen=True, eq=False)
class _Labelled:
    """A categorical mark. Its windows are single labels."""

    name: str
    column: int
    labels: tuple[str, ...]

    @cached_property
    def windows(self) -> Array:
        # The last class stands for the labels that the real records lack.
        return np.eye(1 if len(self.labels) == 2 else len(self.labels), len(self.labels) + 1, dtype=bool)

    def classes(self, data: DataSet) -> Array:
        return np.minimum(column_of(data.records, self.column), len(self.labels))

    def describe(self, inside: Array) -> str:
        return f"{self.name} = {self.labels[int(inside.argmax())]}"


@dataclass(frozen=True, eq=False)
class _Ranked:
    """A numeric mark, cut near its tenths. Its windows are runs of those, and the missing values.

    `below` is the share of values under each class, and then 1.
    """

    name: str
    values: Callable[[Records], Array]
    cuts: Array
    below: Array

    @classmethod
    def of(cls, name: str, read: Callable[[Records], Array], records: Records) -> "_Ranked":
        values = read(records)
        known = np.sort(values[np.isfinite(values)])
        cuts = np.unique(np.quantile(known, TENTHS, method="lower")) if len(known) else known
        cuts = cuts[cuts < known.max(initial=-np.inf)]
        return cls(name, read, cuts, np.array([0, *known.searchsorted(cuts, "right") / len(known), 1]))

    @cached_property
    def windows(self) -> Array:
        known = np.pad(runs(len(self.cuts) + 1), [(0, 0), (0, 1)])
        return np.vstack([known, np.arange(len(self.cuts) + 2) > len(self.cuts)])

    def classes(self, data: DataSet) -> Array:
        values = self.values(data.records)
        return np.where(np.isfinite(values), self.cuts.searchsorted(values), len(self.cuts) + 1)

    def describe(self, inside: Array) -> str:
        if inside[-1]:
            return f"{self.name} missing"
        first, last = ends(inside)
        return (
            f"{self.name} from percentile {100 * self.below[first]:.0f} to {100 * self.below[last + 1]:.0f}"
        )


def mark_pairs(data: DataSet, variables: Variables) -> Iterator[list[Finding]]:
    """For each pair of marks, a test of each label of the one that has more.

    A time is paired only with other times, since the time series set it against the other marks.
    """
    marks = _marks(data.records, variables.context)
    place = {mark.name: number for number, mark in enumerate(marks)}
    for label in variables.distinct(data):
        yield from (_test(data, label, other) for other in marks[place[label.mark] + 1 :])
    for first, second in combinations(variables.time_axes, 2):
        for late in high_values(f"late {second.name}", second.days, data.records):
            yield _test(data, late, _Ranked.of(first.name, first.days, data.records))


def _test(data: DataSet, label: Label, other: _Labelled | _Ranked) -> list[Finding]:
    count = partial(_count, label, other, other.windows.shape[1])
    table = RateTable(f"{label.name} by {other.name}", count, other.describe)
    return list(table.strongest(data, other.windows))


def _marks(records: Records, context: Context) -> list[_Labelled | _Ranked]:
    """Categorical marks, most labels first, and then numeric ones."""
    labelled = [
        _Labelled(name, column, labels)
        for column, (name, labels) in enumerate(context.categorical.items())
        if not context.is_time(name)
    ]
    ranked = [
        _Ranked.of(name, partial(column_of, column=column), records)
        for column, name in enumerate(context.numeric, len(context.categorical))
        if not context.is_time(name)
    ]
    return [*sorted(labelled, key=lambda mark: -len(mark.labels)), *ranked]


def _count(label: Label, other: _Labelled | _Ranked, size: int, data: DataSet) -> tuple[Array, Array]:
    classes = data.cached(_classes, other)
    return np.bincount(classes, label.cases(data), size), np.bincount(classes, minlength=size)


def _classes(data: DataSet, mark: _Labelled | _Ranked) -> Array:
    return mark.classes(data)

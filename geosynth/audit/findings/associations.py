"""Links between marks: where on one are another's labels most common, and does a third change that?"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations, product

import numpy as np

from geosynth.audit.context import Context
from geosynth.audit.findings.base import (
    FEWEST_CASES,
    HALF_A_RECORD,
    SIGNIFICANCE,
    DataSet,
    Excess,
    Finding,
    Label,
    RateTable,
    Variables,
    bonferroni,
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
        # A sign goes with its own number by construction, so keeping that would be no merit.
        own = variables.context.coded.get(label.mark)
        yield from (_test(data, label, one) for one in marks[place[label.mark] + 1 :] if one.name != own)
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


# Three-way patterns: the odds ratio of two labels among the records that have a third, over that among the
# rest. It is the same whichever comes third. A number's label is its upper half.

# In the logarithm of that ratio, the sign of each of the eight cells.
SIGNS = np.array([(-1) ** (3 - sum(cell)) for cell in product((0, 1), repeat=3)])


def mark_triples(data: DataSet, variables: Variables) -> Iterator[list[Finding]]:
    """For each three marks, a test of the labels of theirs that interact most surely."""
    labels: list[Label] = []
    for label in variables.distinct(data):
        if label.mark in variables.context.numeric:
            labels += high_values(f"upper {label.mark}", label.values, data.records, 0.5, label.mark)
        else:
            labels.append(label)
    marks, mark = np.unique([label.mark for label in labels], return_inverse=True)
    if len(marks) < 3:
        return
    labels, mark = [labels[at] for at in np.argsort(mark, kind="stable")], np.sort(mark)
    triples = np.argwhere((mark[:, None, None] < mark[:, None]) & (mark[:, None] < mark))
    together = partial(_together, labels)
    cells = _cells(data.cached(together), triples)
    # The normal tail needs a few records in every cell. An empty one is a rule, and no matter of degree.
    z = np.abs(np.log(cells) @ SIGNS) / np.sqrt((1 / cells).sum(axis=1)) * (cells.min(axis=1) > FEWEST_CASES)
    test = np.ravel_multi_index(tuple(mark[triples].T), (len(marks),) * 3)
    order = np.lexsort([-z, test])
    _, first, tries = np.unique(test[order], return_index=True, return_counts=True)
    for best, count in zip(order[first], tries, strict=True):
        if (p := bonferroni(z[best], 2 * count)) >= SIGNIFICANCE:
            yield []
            continue
        one, other, third = (labels[at].name for at in triples[best])
        where = f"their odds ratio with {third}, over that without"
        measure = partial(_interaction, together, triples[best])
        yield [Finding(f"{one} with {other}, by {third}", where, p, float(z[best]), measure)]


def _together(labels: list[Label], data: DataSet) -> Array:
    """The records that have each three labels. One more label, the last, is everyone's."""
    cases = np.column_stack([*(label.cases(data) for label in labels), np.ones(len(data), bool)])
    having = (cases[own].astype(np.float32) for own in cases.T)
    return np.array([rows.T @ rows for rows in having], float)


def _cells(together: Array, triples: Array) -> Array:
    """(triples, 8): the records with and without each of three labels, and half a record more."""
    first, second, third = np.stack([np.full_like(triples, -1), triples], axis=2).transpose(1, 0, 2)
    cells = together[first[:, :, None, None], second[:, None, :, None], third[:, None, None, :]]
    for axis in 1, 2, 3:  # From everyone to those without the label.
        side = np.moveaxis(cells, axis, 0)
        side[0] -= side[1]
    return cells.reshape(-1, 8) + HALF_A_RECORD


def _interaction(together: Callable[[DataSet], Array], triple: Array, data: DataSet) -> Excess:
    """The records with all three labels, and what they would be if the two odds ratios were equal."""
    cells = _cells(data.cached(together), triple[None])[0]
    return Excess(cells[-1], cells[-1] / np.exp(np.log(cells) @ SIGNS))

"""The groups by which records are compared: each combination of labels, or in a wide table their margins."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from geosynth.records import Array

ALL = "all"


class Combinations:
    """Numbers the distinct rows of a table of codes, and finds the rows of other tables among them.

    Columns are folded into one integer, which is renumbered before it can overflow. So the cost follows
    the rows and not the product of the levels.
    """

    def __init__(self, table: Array) -> None:
        # One spare level a column stands for every code that this table lacks.
        self._spare = table.max(axis=0).astype(np.int64) + 1
        self._seen: dict[int, Array] = {}
        number, span = np.zeros(len(table), np.int64), 1
        for column, spare in enumerate(self._spare.tolist()):
            number, span = number * (spare + 1) + table[:, column], span * (spare + 1)
            if span > 2**31 or column == table.shape[1] - 1:
                self._seen[column], number = np.unique(number, return_inverse=True)
                span = len(self._seen[column])
        self.number: Array = number
        self.sizes: Array = np.bincount(number)

    @classmethod
    def of_values(cls, table: Array) -> "Combinations":
        """The distinct rows of any numbers; missing equals missing."""
        codes = [pd.factorize(column, use_na_sentinel=False)[0] for column in table.T]
        return cls(np.array(codes, np.int64).reshape(-1, len(table)).T)

    def __len__(self) -> int:
        return len(self.sizes)

    def find(self, table: Array) -> Array:
        """Each row's number, or -1 where the first table has no such row."""
        number = np.zeros(len(table), np.int64)
        for column, spare in enumerate(self._spare):
            codes = table[:, column]
            number = number * (spare + 1) + np.where(codes < 0, spare, np.minimum(codes, spare))
            if (seen := self._seen.get(column)) is not None:
                place = seen.searchsorted(number).clip(max=len(seen) - 1)
                number = np.where(seen[place] == number, place, -1)
        return number

    def rows(self, number: Array) -> list[Array]:
        """The rows of each combination, given every row's number. Rows numbered -1 are left out."""
        # NumPy sorts 16-bit integers by radix, in linear time.
        order = np.argsort(number.astype(np.int16) if len(self) < 2**15 else number, kind="stable")
        return np.split(order, np.searchsorted(number[order], np.arange(len(self))))[1:]


def group_name(marks: Sequence[str], labels: Iterable[str]) -> str:
    name = " | ".join(map(str, labels))
    # A label that reads "all" must not pass for the whole pattern.
    return f"{marks[0]}={name}" if name == ALL else name or ALL


class NamedGroups(Combinations):
    """The real groups, each named by its labels, as in "black | female"."""

    def __init__(self, codes: Array, categorical: Mapping[str, tuple[str, ...]]) -> None:
        super().__init__(codes)
        self._categorical = categorical
        self._codes = np.empty((len(self), codes.shape[1]), codes.dtype)
        self._codes[self.number] = codes

    def members(self, codes: Array) -> list[Array]:
        """The rows of each group in any table of codes."""
        return self.rows(self.find(codes))

    def name(self, group: int) -> str:
        labels = [own[code] for own, code in zip(self._categorical.values(), self._codes[group], strict=True)]
        return group_name(list(self._categorical), labels)

    def largest(self, most: int, at_least: int = 1) -> Array:
        """The largest groups, largest first; none when there are no categorical marks."""
        order = np.argsort(-self.sizes, kind="stable")[: most if self._categorical else 0]
        return order[self.sizes[order] >= at_least]

    def comparable(self, most: int) -> Array:
        """The groups between which clustering is measured."""
        return self.largest(most, at_least=2)


# The groups by which a wide table is audited: each label, and each pair of labels of two marks.

LARGE_GROUP = 100
# A table with more than two categorical marks is wide if it has too many combinations of labels to read,
# or several dozen and most records in small ones.
MANY_COMBINATIONS, SEVERAL_COMBINATIONS = 200, 40
MOST_PAIRS_OF_LABELS = 100


class Margins:
    """Groups that overlap, named as in "sex = male" and "sex = male | cause = other".

    Attributes
    ----------
    sizes : int array
        The real records of each label, largest first, and then of the largest pairs.
    """

    def __init__(self, codes: Array, categorical: Mapping[str, tuple[str, ...]]) -> None:
        self._names, columns = list(categorical.items()), range(codes.shape[1])
        labels = _largest_first(codes, [(column,) for column in columns], at_least=1)
        pairs = _largest_first(codes, list(combinations(columns, 2)), at_least=LARGE_GROUP)
        chosen = labels + pairs[:MOST_PAIRS_OF_LABELS]
        self._labels, self._groups = len(labels), [group for _, group in chosen]
        self.sizes: Array = np.array([size for size, _ in chosen])

    def __len__(self) -> int:
        return len(self.sizes)

    def name(self, group: int) -> str:
        marks = [(*self._names[column], code) for column, code in self._groups[group].items()]
        return " | ".join(f"{mark} = {labels[code]}" for mark, labels, code in marks)

    def largest(self, most: int, at_least: int = 1) -> Array:
        """The labels come before the pairs."""
        return np.flatnonzero(self.sizes >= at_least)[:most]

    def comparable(self, most: int) -> Array:
        """The commonest labels of the first mark, which share no record."""
        return np.flatnonzero([0 in group for group in self._groups[: self._labels]])[:most]

    def members(self, codes: Array) -> list[Array]:
        """The rows of each group in any table of codes."""
        columns, found = np.ascontiguousarray(codes.T), []
        for group in self._groups:
            found.append(np.flatnonzero(np.all([columns[at] == code for at, code in group.items()], axis=0)))
        return found


def _largest_first(
    codes: Array, marks: list[tuple[int, ...]], at_least: int
) -> list[tuple[int, dict[int, int]]]:
    """Each group's size, and its code by column. One that holds all the records says nothing."""
    found = []
    for columns in marks:
        groups = Combinations(codes[:, columns])
        example = np.empty(len(groups), int)
        example[groups.number] = np.arange(len(codes))
        for size, row in zip(groups.sizes.tolist(), example, strict=True):
            if at_least <= size < len(codes):
                found.append((size, {column: int(codes[row, column]) for column in columns}))
    return sorted(found, key=lambda group: -group[0])


Grouping = NamedGroups | Margins


def grouping(groups: NamedGroups, codes: Array, categorical: Mapping[str, tuple[str, ...]]) -> Grouping:
    """The combinations of all labels in `groups`, unless the table is wide."""
    small = groups.sizes[groups.sizes < LARGE_GROUP].sum() > len(codes) / 2
    wide = len(categorical) > 2 and len(groups) > (SEVERAL_COMBINATIONS if small else MANY_COMBINATIONS)
    return Margins(codes, categorical) if wide else groups

"""The groups by which a wide table is audited: each label, and each pair of labels of two marks."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from geosynth.audit.combinations import Combinations, NamedGroups
from geosynth.records import Array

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

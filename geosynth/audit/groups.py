"""The combinations of categorical marks that the real records hold."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from geosynth.records import Array

ALL = "all"


class Combinations:
    """Numbers the distinct rows of a table, and finds the rows of other tables among them.

    Columns are folded in one at a time, so the cost follows the rows and not the product of the levels.
    """

    def __init__(self, table: Array) -> None:
        self._steps: list[tuple[pd.Index, pd.Index]] = []
        number = np.zeros(len(table), np.int64)
        for column in table.T:
            code, levels = pd.factorize(column, sort=True, use_na_sentinel=False)
            number, seen = pd.factorize(number * len(levels) + code, sort=True)
            self._steps.append((pd.Index(levels), pd.Index(seen)))
        self.number: Array = number
        self.sizes: Array = np.bincount(number)

    def __len__(self) -> int:
        return len(self.sizes)

    def find(self, table: Array) -> Array:
        """Each row's number, or -1 where the first table has no such row."""
        number = np.zeros(len(table), np.int64)
        for column, (levels, seen) in zip(table.T, self._steps, strict=True):
            code = levels.get_indexer(column)
            number = seen.get_indexer(np.where((code < 0) | (number < 0), -1, number * len(levels) + code))
        return number

    def rows(self, number: Array) -> list[Array]:
        """The rows of each combination, given every row's number."""
        order = np.argsort(number, kind="stable")
        return np.split(order, np.searchsorted(number[order], np.arange(len(self))))[1:]


class Groups(Combinations):
    """The real groups, with their names."""

    def __init__(self, codes: Array, categorical: Mapping[str, tuple[str, ...]]) -> None:
        super().__init__(codes)
        self._categorical = categorical
        self._codes = np.empty((len(self), codes.shape[1]), codes.dtype)
        self._codes[self.number] = codes

    def name(self, group: int) -> str:
        labels = [own[code] for own, code in zip(self._categorical.values(), self._codes[group], strict=True)]
        name = " | ".join(map(str, labels))
        # A label that reads "all" must not pass for the whole pattern.
        return f"{next(iter(self._categorical))}={name}" if name == ALL else name or ALL

    def largest(self, most: int, at_least: int = 1) -> Array:
        """The largest groups, largest first; none when there are no categorical marks."""
        order = np.argsort(-self.sizes, kind="stable")[: most if self._categorical else 0]
        return order[self.sizes[order] >= at_least]

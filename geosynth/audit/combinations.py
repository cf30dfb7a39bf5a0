"""The combinations of categorical marks that the real records hold."""

from collections.abc import Mapping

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
        name = " | ".join(map(str, labels))
        # A label that reads "all" must not pass for the whole pattern.
        return f"{next(iter(self._categorical))}={name}" if name == ALL else name or ALL

    def largest(self, most: int, at_least: int = 1) -> Array:
        """The largest groups, largest first; none when there are no categorical marks."""
        order = np.argsort(-self.sizes, kind="stable")[: most if self._categorical else 0]
        return order[self.sizes[order] >= at_least]

    def comparable(self, most: int) -> Array:
        """The groups between which clustering is measured."""
        return self.largest(most, at_least=2)

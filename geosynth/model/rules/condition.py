"""What never occurs: some labels, values or gaps of one mark together with some of others."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from geosynth.model.rules.limits import Limits
from geosynth.records import Array


@dataclass(frozen=True)
class Condition:
    """Each mark is cut into *sides*, and a table says which sides go together.

    Attributes
    ----------
    marks, sizes : tuples of int
        The columns, and how many levels each has; a number or a time has none.
    cuts : tuple of arrays
        For each mark, where its sides start, but for the first. No value lies on a cut. A last side holds
        the missing numbers.
    possible : bool array
        With an axis for each mark.
    summary, detail : str
        What it says of which marks, for anyone; and of which labels, for the steward alone.
    """

    marks: tuple[int, ...]
    sizes: tuple[int, ...]
    cuts: tuple[Array, ...]
    possible: Array
    summary: str
    detail: str

    @classmethod
    def where(
        cls,
        holds: Callable[[Mapping[int, Array]], Array],
        cuts: Mapping[int, Array],
        sizes: Mapping[int, int],
        summary: str,
        detail: str,
    ) -> Self:
        """`holds` judges values by column. It may change only at `cuts`, as one in each side is tried."""
        values, edges = {}, []
        for column, own in cuts.items():
            own = np.unique(own[np.isfinite(own)])
            if levels := sizes[column]:
                edges.append(own[(own > 0) & (own < levels - 1)])
                values[column] = np.ceil(np.append(0, edges[-1]))
            else:
                edges.append(own)
                ends = np.concatenate([2 * own[:1].clip(max=0) - 1, own, 2 * own[-1:].clip(min=0) + 1])
                values[column] = np.append((ends[1:] + ends[:-1]) / 2 if len(own) else 0, np.nan)
        grid = np.meshgrid(*values.values(), indexing="ij", sparse=True)
        shape = [len(own) for own in values.values()]
        possible = np.broadcast_to(holds(dict(zip(cuts, grid, strict=True))), shape).copy()
        return cls(
            tuple(cuts), tuple(sizes[column] for column in cuts), tuple(edges), possible, summary, detail
        )

    @property
    def columns(self) -> set[int]:
        return set(self.marks)

    def holds(self, table: Array) -> Array:
        return self.possible[tuple(self._side(axis, table[:, one]) for axis, one in enumerate(self.marks))]

    def limits(self, column: int, drawn: Collection[int], table: Array) -> Limits | None:
        """Of a number, given the `drawn` marks; None if all is open. They span any closed side in between."""
        if (found := self._open(column, drawn, table)) is None:
            return None
        (sides, row), axis = found, self.marks.index(column)
        edges = np.concatenate([[-np.inf], self.cuts[axis], [np.inf]])
        known = sides[:, : len(edges) - 1]
        low, high = edges[known.argmax(axis=1)], edges[::-1][known[:, ::-1].argmax(axis=1)]
        missing = sides[:, -1] | bool(self.sizes[axis])
        return Limits(low[row], high[row], known.max(axis=1)[row], missing[row])

    def levels(self, column: int, drawn: Collection[int], table: Array) -> Array | None:
        """Likewise of a label: (levels, records), whether each level is open."""
        if (found := self._open(column, drawn, table)) is None:
            return None
        (sides, row), axis = found, self.marks.index(column)
        return sides.T[self._side(axis, np.arange(self.sizes[axis]))].take(row, axis=1)

    def mend(self, table: Array) -> None:
        """In the rows that break it, move a number to the nearest end of its range."""
        for column in (one for one, size in zip(self.marks, self.sizes, strict=True) if not size):
            rows = np.flatnonzero(~self.holds(table))
            if len(rows) and (limits := self.limits(column, self.marks, table[rows])) is not None:
                values = table[rows, column]
                # An end lies a hair beyond the round number that it stands for.
                ends = np.round([limits.low, limits.high], 6)
                table[rows, column] = np.where(limits.known, values.clip(*ends), values)

    def describe(self, names: list[str]) -> str:
        return self.summary

    def _open(self, column: int, drawn: Collection[int], table: Array) -> tuple[Array, Array] | None:
        """For each way that the `drawn` marks can fall, the column's open sides; and each record's way."""
        own = self.marks.index(column)
        given = [axis for axis, one in enumerate(self.marks) if one in drawn and axis != own]
        later = [axis for axis in range(len(self.marks)) if axis not in (own, *given)]
        sides = self.possible.transpose(*given, own, *later).any(axis=tuple(range(-len(later), 0)))
        if sides.all():
            return None
        row = np.zeros(len(table), int)
        for axis in given:
            row = row * self.possible.shape[axis] + self._side(axis, table[:, self.marks[axis]])
        return sides.reshape(-1, sides.shape[-1]), row

    def _side(self, axis: int, values: Array) -> Array:
        return self.cuts[axis].searchsorted(values) + np.isnan(values)

"""The keeper of the records. It answers with noisy counts, until its budget is spent.

OpenDP draws the noise, from the system's entropy, and keeps the account: its filter refuses any query that
would overspend. What it takes on trust is the sensitivity of the tallies below. In each, a row adds one
to at most one cell, or takes one from it.
"""

from collections.abc import Callable, Collection, Mapping
from functools import cache
from typing import Any

import numpy as np

from geosynth.errors import InputError
from geosynth.guarantee import Entry
from geosynth.privacy.partitions import NOT_COUNTED, Coarsened, Partition, by_lot
from geosynth.privacy.queries import Answer, CuratorInterface
from geosynth.records import Array

# Every query takes this share of what it is given, so that rounding cannot carry the sum over the budget.
HEADROOM = 1 - 1e-9


def opendp() -> Any:
    try:
        import opendp.prelude as dp
    except ImportError:
        raise InputError(
            "--epsilon needs OpenDP, which is large and so an extra. In geosynth's source folder, run: "
            'pip install ".[privacy]"'
        ) from None
    # The second is OpenDP's name for taking a caller's word on a transformation's sensitivity.
    dp.enable_features("contrib", "honest-but-curious")
    return dp


def capped_rows(rows: int, person: Array | None, cap: int) -> Array:
    """At most `cap` rows of each person, by a lot that nobody else's rows and no seed can sway."""
    if person is None:
        return np.arange(rows)
    order = np.lexsort([np.random.default_rng().random(rows), person])
    turn = np.arange(rows) - np.searchsorted(person[order], person[order])
    return order[turn < cap]


def _whole_numbers() -> tuple[Any, Any]:
    """OpenDP's space of lists that differ by the items added or removed."""
    dp = opendp()
    return dp.vector_domain(dp.atom_domain(T="i32")), dp.symmetric_distance()


def _common_codes(scale: float, threshold: int) -> Any:
    dp = opendp()
    return _whole_numbers() >> dp.t.then_count_by() >> dp.m.then_laplace_threshold(scale, threshold)


@cache
def _least_threshold(scale: float, cap: int, delta: float) -> int:
    def is_safe(threshold: int) -> bool:
        return threshold >= cap and _common_codes(scale, threshold).map(cap)[1] <= delta

    return int(opendp().binary_search(is_safe, bounds=(0, 2**30), T=int))


class Curator(CuratorInterface):
    """`xy`, `table` and `person` are as in `Records`. The codes of a column in `texts` stand for those."""

    def __init__(
        self,
        xy: Array,
        table: Array,
        person: Array | None,
        *,
        cap: int,
        epsilon: float,
        delta: float = 0.0,
        texts: Mapping[int, tuple[str, ...]] | None = None,
    ) -> None:
        dp, rows = opendp(), capped_rows(len(table), person, cap)
        self._xy, self._table, self._texts, self._cap = xy[rows], table[rows], texts or {}, cap
        self._classes: dict[Partition, Array] = {}
        self.ledger: list[Entry] = []
        # To OpenDP the data are the rows' numbers, of which one person adds or removes up to `cap`.
        self._rows = _whole_numbers()
        account = dp.c.make_fully_adaptive_composition(*self._rows, dp.approximate(dp.max_divergence()))
        self._filter = dp.c.make_privacy_filter(account, cap, (epsilon, delta))(
            np.arange(len(rows), dtype=np.int32)
        )

    def counts(
        self, query: str, epsilon: float, *partitions: Partition, sign: Partition | None = None
    ) -> Answer:
        shape = [len(partition) for partition in partitions]
        return self._noisy(query, epsilon, shape, lambda rows: self._tally(rows, partitions, sign))

    def unlisted(self, query: str, epsilon: float, listed: Mapping[int, Collection[str]]) -> Answer:
        has_more = self._named_label(listed) != NOT_COUNTED
        return self._noisy(
            query, epsilon, [1], lambda rows: has_more[rows].sum(keepdims=True, dtype=np.int32)
        )

    def labels(
        self, query: str, epsilon: float, delta: float, listed: Mapping[int, Collection[str]]
    ) -> dict[int, list[str]]:
        scale, named = self._scale(epsilon), self._named_label(listed)
        threshold = _least_threshold(scale, self._cap, HEADROOM * delta)
        codes = self._transformation(self._rows, lambda rows: named[rows][named[rows] != NOT_COUNTED])
        measurement = codes >> _common_codes(scale, threshold)
        # OpenDP 0.16 also releases a count that equals the threshold, but its delta is for those above it.
        # That is opendp/opendp#2922. Dropping them is safe whichever way it is mended.
        found = {code: count for code, count in self._filter(measurement).items() if count > threshold}
        epsilon, delta = measurement.map(self._cap)
        self.ledger.append(Entry(query, len(found), self._cap, scale, epsilon, delta, threshold))
        names = [(column, text) for column in listed for text in self._texts[column]]
        # The codes and their order depend on which other labels the records have, so neither is passed on.
        ranked = [name for _, name in sorted((-count, names[code]) for code, count in found.items())]
        return {column: [text for own, text in ranked if own == column] for column in listed}

    def _noisy(self, query: str, epsilon: float, shape: list[int], tally: Callable[[Array], Array]) -> Answer:
        dp, scale = opendp(), self._scale(epsilon)
        cells = dp.vector_domain(dp.atom_domain(T="i32")), dp.l1_distance(T="i32")
        measurement = dp.c.make_approximate(self._transformation(cells, tally) >> dp.m.then_laplace(scale))
        self.ledger.append(Entry(query, int(np.prod(shape)), self._cap, scale, *measurement.map(self._cap)))
        return Answer(np.array(self._filter(measurement), float).reshape(shape), scale)

    def _named_label(self, listed: Mapping[int, Collection[str]]) -> Array:
        """For each row, one of its labels that are not listed. They are numbered through all the columns."""
        is_new = np.array([text not in listed[column] for column in listed for text in self._texts[column]])
        starts = np.cumsum([0, *(len(self._texts[column]) for column in listed)])[:-1]
        codes = self._table[:, list(listed)].astype(int) + starts
        named = np.column_stack([codes, np.full(len(codes), NOT_COUNTED)])
        return named[np.arange(len(codes)), by_lot(is_new[codes])].astype(np.int32)

    def _scale(self, epsilon: float) -> float:
        return self._cap / (HEADROOM * epsilon)

    def _transformation(self, output: tuple[Any, Any], function: Callable[[Array], Array]) -> Any:
        """One that moves its output by at most one for each row that is added or removed."""
        return opendp().t.make_user_transformation(
            *self._rows, *output, lambda rows: function(np.asarray(rows, int)), lambda changed: changed
        )

    def _tally(self, rows: Array, partitions: tuple[Partition, ...], sign: Partition | None) -> Array:
        classes = np.array([self._class_of(partition)[rows] for partition in partitions])
        side = np.ones(len(rows), int) if sign is None else self._class_of(sign)[rows]
        counted = (classes != NOT_COUNTED).all(axis=0) & (side != NOT_COUNTED)
        shape = [len(partition) for partition in partitions]
        cell = np.ravel_multi_index(tuple(classes[:, counted]), shape)
        return np.bincount(cell, np.where(side[counted] > 0, 1, -1), int(np.prod(shape))).astype(np.int32)

    def _class_of(self, partition: Partition) -> Array:
        if isinstance(partition, Coarsened):
            return partition.merge(self._class_of(partition.inner))
        if partition not in self._classes:
            self._classes[partition] = partition.of(self._xy, self._table).astype(np.int32)
        return self._classes[partition]

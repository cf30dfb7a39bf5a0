"""Attribute disclosure: can an intruder guess one mark of a person, from the synthetic records around them?

A release is meant to show what is usual in a place, and that helps to guess the marks of anyone who lives
there. So only what it adds for members, over outsiders, is a leak.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from geosynth.audit.context import Context, Thresholds
from geosynth.audit.groups import Combinations
from geosynth.audit.risk.nearness import ROWS_AT_ONCE
from geosynth.audit.statistics import Ranks, column_of, nearest, one_per_person, some_records
from geosynth.parallel.executor import Delayed
from geosynth.records import Array, Records

KNOWS_PLACE, KNOWS_MORE = "place", "place and other marks"
GUESSED = 5000  # people of each side
# A guess is a vote among so many synthetic records. The nearest alone finds copies, and many find the map.
VOTERS = 1, 7, 40
# Of so many records that are nearest by place, the intruder may pick those most alike in the other marks.
CANDIDATES = 150
# In the search by all other marks, a number's whole range of ranks is worth this share of the area's side.
NUMBERS_WORTH = 0.5
# A missing number is compared as this one, which is similar to no other.
MISSING = -1e300
# The chance that any mark's `least_leak` is too high.
FALSE_ALARM = 0.01
COLUMNS = ["mark", "knows", "members", "outsiders", "baseline", "exact_baseline", "leak", "least_leak"]


def attribute_test(
    sides: Sequence[Records],
    replicates: Sequence[Records],
    context: Context,
    thresholds: Thresholds,
    rng: np.random.Generator,
) -> Delayed[pd.DataFrame]:
    """A row for each mark and each thing that the intruder `knows`. A number is right if it is similar.

    `sides` holds the members, and then any outsiders. The columns `members` and `outsiders` are the shares
    guessed rightly, by the way of guessing that does best on members. `baseline` is the share of members who
    have the release's commonest label or value, and `exact_baseline` of those who have it exactly. `leak` is
    the widest gap between the two sides under any way of guessing, and `least_leak` a lower limit on it.
    """
    names = context.marks
    if not names:
        return Delayed((), lambda _: pd.DataFrame(columns=COLUMNS))
    sides = [some_records(one_per_person(side, rng), GUESSED, rng) for side in sides]
    released = _first_together(replicates, ROWS_AT_ONCE)
    gaps = [0.0] * len(context.categorical) + [thresholds.similar[name] for name in context.numeric]
    guesser = _Guesser(Records.join(sides), released, gaps, context.size)
    member = np.arange(sum(map(len, sides))) < len(sides[0])

    def gather(by_mark: list[dict[str, Array]]) -> pd.DataFrame:
        rows = []
        for column, hits in enumerate(by_mark):
            baselines = [guesser.commonest_is_right(column, gap)[member].mean() for gap in (gaps[column], 0)]
            for knows, right in hits.items():
                on_members, on_outsiders, *leak = _compare(right, member, len(names) * len(hits))
                rows.append((names[column], knows, on_members, on_outsiders, *baselines, *leak))
        return pd.DataFrame(rows, columns=COLUMNS)

    return Delayed([partial(guesser.hits, column) for column in range(len(names))], gather)


def widest_leaks(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Each row of `attribute_test` from whichever of its `tables` is the worst there."""
    worst = tables[0]
    for table in tables[1:]:
        by = "members" if table.least_leak.isna().all() else "least_leak"
        worst = pd.concat([worst[worst[by] >= table[by]], table[worst[by] < table[by]]]).sort_index()
    return worst


def _first_together(replicates: Sequence[Records], rows: int) -> Records:
    """The first replicates as one table, until it has so many rows."""
    first = [replicates[0]]
    while sum(map(len, first)) < rows and len(first) < len(replicates):
        first.append(replicates[len(first)])
    return Records.join(first)


def _compare(right: Array, member: Array, rows: int) -> tuple[float, float, float, float]:
    """From (ways, people) hits: the best way's two shares, the leak and its limit, in a table of `rows`."""
    inside = right[:, member].mean(axis=1)
    if member.all():
        return inside.max(), np.nan, np.nan, np.nan
    outside, overall = right[:, ~member].mean(axis=1), right.mean(axis=1)
    error = np.sqrt(overall * (1 - overall) * (1 / member.sum() + 1 / (~member).sum()))
    least = inside - outside + ndtri(FALSE_ALARM / (rows * len(right))) * error
    return inside.max(), outside[inside.argmax()], (inside - outside).max(), least.max()


class _Guesser:
    """Guesses the marks of the `people`. A mark is right within its entry in `gaps`."""

    def __init__(self, people: Records, released: Records, gaps: list[float], size: float) -> None:
        self._people, self._released, self._gaps, self._size = people, released, gaps, size
        ranks = Ranks(released.values)
        self._ranks = ranks.filled(people.values), ranks.filled(released.values)
        self._near = nearest(released.xy, people.xy, min(CANDIDATES, len(released)))[1]
        self._unlike = sum(map(self._difference, range(len(gaps))))

    def hits(self, column: int) -> dict[str, Array]:
        """By what the intruder knows, (ways of guessing, people): whether the guess is right."""
        by_place = list(self._votes(column, self._near))
        if len(self._gaps) == 1:
            return {KNOWS_PLACE: np.array(by_place)}
        more = [
            *self._votes(column, self._most_alike(column)),
            *self._votes(column, self._twins(column)),
        ]
        return {KNOWS_PLACE: np.array(by_place), KNOWS_MORE: np.array(by_place + more)}

    def commonest_is_right(self, column: int, gap: float) -> Array:
        values = np.sort(_marks(self._released, column))
        support = values.searchsorted(values + gap, "right") - values.searchsorted(values - gap)
        return np.abs(_marks(self._people, column) - values[support.argmax()]) <= gap

    def _votes(self, column: int, neighbours: Array) -> Iterator[Array]:
        """The guess is the neighbour's value that most others are similar to, and in a tie the nearer's."""
        gap, truth = self._gaps[column], _marks(self._people, column)
        # Places in the order of the values are small whole numbers, which are quick to compare.
        distinct, place = np.unique(_marks(self._released, column), return_inverse=True)
        reach = distinct.searchsorted(distinct - gap), distinct.searchsorted(distinct + gap, "right")
        places = np.ascontiguousarray(place.astype(np.int32)[neighbours[:, : VOTERS[-1]].T])
        lows, highs = (end.astype(np.int32)[places] for end in reach)
        for voters in VOTERS:
            votes, support = places[:voters], np.zeros(places[:voters].shape, np.uint8)
            for low, high in zip(lows[:voters], highs[:voters], strict=True):
                support += (low <= votes) & (votes < high)
            yield np.abs(distinct[votes[support.argmax(axis=0), np.arange(len(truth))]] - truth) <= gap

    def _most_alike(self, column: int) -> Array:
        """The near records, by how far their other marks differ. It works however many marks there are."""
        order = np.argsort(self._unlike - self._difference(column), axis=1, kind="stable")
        return np.take_along_axis(self._near, order[:, : VOTERS[-1]], axis=1)

    def _difference(self, column: int) -> Array:
        """(people, near records) in one mark, in whole steps so small that the sum of all fits 16 bits."""
        whole, number = 16_000 // len(self._gaps), column - self._people.codes.shape[1]
        if number < 0:
            differs = self._people.codes[:, [column]] != self._released.codes[:, column][self._near]
            return differs * np.int16(whole)
        own, theirs = ((whole * ranks[:, number]).astype(np.int16) for ranks in self._ranks)
        return np.abs(own[:, None] - theirs[self._near])

    def _twins(self, column: int) -> Array:
        """The nearest records by place and the other numbers, among those with the same other labels."""
        categorical = self._people.codes.shape[1]
        labels = [other for other in range(categorical) if other != column]
        numbers = [other for other in range(len(self._gaps) - categorical) if categorical + other != column]
        combinations = Combinations(self._released.codes[:, labels])

        def points(records: Records, ranks: Array) -> Array:
            sheet = combinations.find(records.codes[:, labels]) * 1000 * self._size
            return np.column_stack([sheet, records.xy, ranks[:, numbers] * NUMBERS_WORTH * self._size])

        own, theirs = map(points, (self._people, self._released), self._ranks)
        return nearest(theirs, own, min(VOTERS[-1], len(theirs)), roughly=True)[1]


def _marks(records: Records, column: int) -> Array:
    return np.nan_to_num(column_of(records, column).astype(float), nan=MISSING)

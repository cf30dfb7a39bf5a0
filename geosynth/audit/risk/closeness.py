"""How close a set of records comes to each of some people, in every view that an intruder might take."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geosynth import times
from geosynth.audit.context import Context
from geosynth.audit.groups import Combinations
from geosynth.audit.pair_counts import nearest
from geosynth.audit.utility.distributions import Ranks
from geosynth.records import Array, Records

# What an intruder may know of a person. Each includes the one before.
PLACE, LABELS, NUMBERS = "place", "place and labels", "place and all marks"
EVERY_NUMBER, TIMES, CYCLES = "every number", "times", "cycles"
# Neighbours are taken in bands that end at these ranks, as far as so many for each replicate.
BAND_ENDS, NEIGHBOURS_PER_REPLICATE = np.array([1, 3, 10, 30, 100]), 10
# Replicates are searched together up to these limits, and the results of such batches are averaged.
REPLICATES_AT_ONCE, ROWS_AT_ONCE = 10, 1_000_000
# So many categorical marks get a view to themselves.
SINGLE_LABELS = 4
# Distances count from a metre to this many times the side of the study area.
FARTHEST = 2
# In many dimensions an exact search is slow, so a neighbour may be this share further than the true one.
SLACK = 0.5


@dataclass(frozen=True)
class View:
    """Records are compared if they agree on the categorical marks `labels`.

    Numeric marks count as ranks, whose whole range is worth `numbers` metres. `bands` limits the search.
    `of` says which numbers count: all of them, the times, or the times' weekdays and hours.
    """

    knows: str
    labels: tuple[int, ...] = ()
    numbers: float = 0.0
    place: bool = True
    bands: int = len(BAND_ENDS)
    of: str = EVERY_NUMBER


def views_of(context: Context) -> list[View]:
    """The first is place alone."""
    every, size = tuple(range(len(context.categorical))), context.size
    views = [View(PLACE)]
    if len(every) > 1:
        views += [View(LABELS, (column,)) for column in every[:SINGLE_LABELS]]
    if every:
        views.append(View(LABELS, every))
    if context.numeric:
        views += [View(NUMBERS, every, size / 10), View(NUMBERS, every, size)]
        # Real values that were handed out: at any place at all.
        views.append(View(NUMBERS, every, 100 * size, place=False, bands=1))
        if every:
            views.append(View(NUMBERS, (), size / 3))
    if context.times:
        views.append(View(NUMBERS, every, size / 2, of=CYCLES))
        # Whoever knows only when and where something happened, or that its time stamp was handed out.
        if every or len(context.numeric) > len(context.times):
            views += [View(NUMBERS, (), size / 3, of=TIMES), View(NUMBERS, (), 100 * size, False, 1, TIMES)]
    return views


class Search:
    """Searches around the `targets`, who are some of the `population`. Results have a row for each target."""

    def __init__(self, targets: Records, population: Records, context: Context) -> None:
        self._targets, self._ranks = targets, Ranks(population.values)
        self._farthest = FARTHEST * context.size
        self._times = {context.numeric.index(name): kind for name, kind in context.times.items()}

    def in_replicates(self, replicates: Sequence[Records], view: View) -> Array:
        """(targets, bands): the mean log distance to the synthetic records in each band of neighbours."""
        at_once = int(np.clip(ROWS_AT_ONCE // len(replicates[0]), 1, REPLICATES_AT_ONCE))
        batches = np.array_split(np.arange(len(replicates)), -(-len(replicates) // at_once))
        ends = BAND_ENDS[NEIGHBOURS_PER_REPLICATE * len(batches[-1]) >= BAND_ENDS][: view.bands]
        joined = (Records.join([replicates[index] for index in batch]) for batch in batches)
        return np.mean([_by_band(self._nearest(batch, view, ends[-1])[0], ends) for batch in joined], axis=0)

    def among_others(self, people: Records, own: Array, view: View) -> Array:
        """Likewise to real `people`, a row each, but for each target's `own` row among them."""
        ends = BAND_ENDS[BAND_ENDS <= NEIGHBOURS_PER_REPLICATE][: view.bands]
        distance, rows = self._nearest(people, view, ends[-1] + 1)
        return _by_band(np.sort(np.where(rows == own[:, None], np.inf, distance), axis=1)[:, :-1], ends)

    def _nearest(self, records: Records, view: View, count: int) -> tuple[Array, Array]:
        """(targets, count): the distances to the nearest records, and their rows."""
        combinations = Combinations(self._targets.codes[:, view.labels])
        own, theirs = (self._points(side, view, combinations) for side in (self._targets, records))
        kept = np.arange(len(theirs)) if view.place else _two_of_each(theirs)
        distance, rows = nearest(theirs[kept], own, count, SLACK if view.numbers else 0, self._farthest)
        return np.clip(distance, 1, self._farthest), np.append(kept, -1)[rows]

    def _points(self, records: Records, view: View, combinations: Combinations) -> Array:
        """Each combination of labels lies on a sheet of its own, out of the others' reach."""
        columns = [combinations.find(records.codes[:, view.labels]) * 1000.0 * self._farthest]
        if view.place:
            columns += list(records.xy.T)
        if view.numbers:
            columns += [view.numbers * column for column in self._numbers(records.values, view.of)]
        return np.column_stack(columns)

    def _numbers(self, values: Array, of: str) -> list[Array]:
        """Columns that run from 0 to 1, and are -1 where missing."""
        if of != CYCLES:
            ranks = self._ranks.filled(values).T
            return list(ranks if of == EVERY_NUMBER else ranks[list(self._times)])
        weekdays = [
            times.weekday(values[:, one]) / 7 for one, kind in self._times.items() if kind != times.CLOCK
        ]
        hours = [values[:, one] % 1 for one, kind in self._times.items() if kind != times.DATE]
        return [np.nan_to_num(column, nan=-1) for column in weekdays + hours]


def _by_band(distance: Array, ends: Array) -> Array:
    starts = np.append(0, ends[:-1])
    return np.add.reduceat(np.log(distance), starts, axis=1) / (ends - starts)


def _two_of_each(points: Array) -> Array:
    """The first and last row of each distinct point. Without place, a tree would scan all the ties."""
    number = Combinations.of_values(points).number
    first, from_end = (np.unique(order, return_index=True)[1] for order in (number, number[::-1]))
    return np.union1d(first, len(number) - 1 - from_end)

"""How near a set of records comes to each of some people, in every view that an intruder might take."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from geosynth import times
from geosynth.audit.context import Context
from geosynth.audit.groups import Combinations
from geosynth.audit.statistics import MANY_DIMENSIONS, Ranks, hashed, nearest
from geosynth.audit.units import fingerprints
from geosynth.records import Array, Records, chunks

# What an intruder may know of a person. Each includes the one before.
PLACE, LABELS, NUMBERS = "place", "place and labels", "place and all marks"
EVERY_NUMBER, TIMES, CYCLES, MATCHES = "every number", "times", "cycles", "exact matches"
# Neighbours are taken in bands that end at these ranks, as far as so many for each replicate.
BAND_ENDS, NEIGHBOURS_PER_REPLICATE = np.array([1, 3, 10, 30, 100]), 10
# Replicates are searched together up to these limits, and the results of such batches are averaged.
REPLICATES_AT_ONCE, ROWS_AT_ONCE = 10, 1_000_000
# So many categorical marks get a view to themselves.
SINGLE_LABELS = 4
# Distances count from a metre to this many times the side of the study area.
FARTHEST = 2
# Whole units are searched in so many bands. The views of their rows have the wider ones.
UNIT_BANDS = 3

# What a search makes of each replicate before it looks.
Form = Callable[[Records], Records]


def _as_rows(records: Records) -> Records:
    return records


@dataclass(frozen=True)
class View:
    """Records are compared if they agree on the categorical marks `labels`.

    Numeric marks count as ranks, whose whole range is worth `numbers` metres. `bands` limits the search.
    `of` says which numbers count: all of them, the times, or the times' weekdays and hours. A view of
    MATCHES has no distances: see `Matches`. A `whole` view is of units, and its marks are those of `Summing`.
    """

    knows: str
    labels: tuple[int, ...] = ()
    numbers: float = 0.0
    place: bool = True
    bands: int = len(BAND_ENDS)
    of: str = EVERY_NUMBER
    whole: bool = False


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
    if len(context.marks) > MANY_DIMENSIONS:  # The last band is most of the cost, and here adds nothing.
        views = [
            view
            if view.labels in ((), every) and not view.numbers
            else replace(view, bands=min(view.bands, len(BAND_ENDS) - 1))
            for view in views
        ]
    views += [View(LABELS, of=MATCHES)] * (len(every) > 1)
    return views + [View(NUMBERS, of=MATCHES)] * bool(context.numeric)


def unit_views(summed: Context) -> list[View]:
    """Those that see a unit's rows together. The first label of a summed unit is its size."""
    every, whole = tuple(range(len(summed.categorical))), partial(View, bands=UNIT_BANDS, whole=True)
    views = [whole(PLACE, (0,))]
    if len(every) > 1:
        views += [whole(LABELS, every), whole(LABELS, of=MATCHES)]
    if summed.numeric:
        views += [whole(NUMBERS, (0,), summed.size / 3), whole(NUMBERS, of=MATCHES)]
        views.append(whole(NUMBERS, (0,), 100 * summed.size, place=False, bands=1))
    return views


class Search:
    """Searches around the `targets`, who are some of the `population`. Results have a row for each target."""

    def __init__(
        self, targets: Records, population: Records, context: Context, form: Form = _as_rows
    ) -> None:
        self._targets, self._ranks, self._form = targets, Ranks(population.values), form
        self._farthest = FARTHEST * context.size
        self._times = {context.numeric.index(name): kind for name, kind in context.times.items()}

    def in_replicates(self, replicates: Sequence[Records], view: View) -> Array:
        """(targets, bands): the mean log distance to the synthetic records in each band of neighbours."""
        at_once = int(np.clip(ROWS_AT_ONCE // len(replicates[0]), 1, REPLICATES_AT_ONCE))
        batches = np.array_split(np.arange(len(replicates)), -(-len(replicates) // at_once))
        ends = BAND_ENDS[NEIGHBOURS_PER_REPLICATE * len(batches[-1]) >= BAND_ENDS][: view.bands]
        joined = (Records.join([self._form(replicates[index]) for index in batch]) for batch in batches)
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
        distance, rows = nearest(theirs[kept], own, count, view.numbers > 0, self._farthest)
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


# Marks are matched in runs of these lengths and all together, each from up to so many first marks.
RUN_LENGTHS, RUNS = (1, 2, 4, 8, 16), 16
# A length is used if some run leaves this share of people with at most so many others like them.
RARE_SHARE, RARE = 0.1, 2
# Of units a smaller share will do, since the large ones may be few.
RARE_UNITS = 0.01
MATCHED_AT_ONCE = 100_000


class Matches:
    """Counts the records that repeat a target's own values exactly, in one mark or in a run of several.

    A synthesiser that hands out real values, or real combinations of some of many marks, comes no nearer to
    a person in all the marks at once. So no distance shows it. This has the methods of `Search`, and gives
    minus the mean logarithm of the counts, with a column for each length of run.
    """

    def __init__(self, targets: Records, people: Records, with_numbers: bool, whole: bool = False) -> None:
        """If `whole`, the targets and the people are the `fingerprints` of units."""
        form, rare_share = (fingerprints, RARE_UNITS) if whole else (_as_rows, RARE_SHARE)
        self._marks = marks = targets.codes.shape[1] + targets.values.shape[1] * with_numbers
        self._runs: list[list[tuple[int, int, Array, pd.Index]]] = []
        own, everyone = self._sums(targets), self._sums(people)
        for length in [*(length for length in RUN_LENGTHS if length < marks), marks]:
            count = marks if length == 1 else 1 if length == marks else min(marks, RUNS)
            runs = []
            for start in np.arange(count) * marks // count:
                which, distinct = pd.factorize(own[start + length] - own[start])
                runs.append((start, start + length, which, pd.Index(distinct)))
            if max(np.mean(self._count(everyone, run) <= 1 + RARE) for run in runs) >= rare_share:
                self._runs.append(runs)
        self._targets, self._form = len(targets), form

    def in_replicates(self, replicates: Sequence[Records], view: View) -> Array:
        return self._rarity(map(self._form, replicates), less=0)

    def among_others(self, people: Records, own: Array, view: View) -> Array:
        return self._rarity([people], less=1)

    def _rarity(self, sets: Iterable[Records], less: int) -> Array:
        counts = [np.zeros((len(runs), self._targets)) for runs in self._runs]
        parts = (one.take(rows) for one in sets for rows in chunks(np.arange(len(one)), MATCHED_AT_ONCE))
        for sums in map(self._sums, parts if counts else ()):
            for total, runs in zip(counts, self._runs, strict=True):
                total += [self._count(sums, run) for run in runs]
        rarity = [-np.log(0.5 + np.maximum(total - less, 0)).mean(axis=0) for total in counts]
        return np.reshape(rarity, (len(rarity), self._targets)).T

    def _sums(self, records: Records) -> Array:
        """Running sums of the marks' hashes, twice around. The hash of a run is the difference of two."""
        hashes = hashed(records.table[:, : self._marks])
        return np.cumsum([np.zeros_like(hashes[0]), *hashes, *hashes], axis=0)

    @staticmethod
    def _count(sums: Array, run: tuple[int, int, Array, pd.Index]) -> Array:
        start, stop, which, distinct = run
        found = distinct.get_indexer(sums[stop] - sums[start])
        return np.bincount(found + 1, minlength=len(distinct) + 1)[1:][which]

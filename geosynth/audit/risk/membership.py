"""Membership disclosure: can an intruder who holds the release tell who was in the file?

The intruder measures how near the release comes to a person, and subtracts how near it usually would.
A *calibrated* test learns the usual from another run of the synthesiser, the hold-out's `reference`.
Without one, there is only the crowd of real people around the person to go by.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from geosynth import randomness, times
from geosynth.audit.context import Context, Holdout
from geosynth.audit.groups import Combinations
from geosynth.audit.risk.roc import LEAST_SD, Attack, placements, scores
from geosynth.audit.statistics import (
    MANY_DIMENSIONS,
    Ranks,
    hashed,
    nearest,
    one_per_person,
    quick_tree,
    some_people,
)
from geosynth.audit.units import Summing, fingerprints, unit_sizes
from geosynth.errors import InputError, counted
from geosynth.parallel.executor import Delayed
from geosynth.records import Array, Records, chunks

# How near a set of records comes to each of some people, in every view that an intruder might take.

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


# The test.

CALIBRATED, UNCALIBRATED = "calibrated by another run", "calibrated by the population only"
TARGETS = 12_000  # rows of each side; the AUC's standard error is then about 0.005
# The shares of people who count as isolated, and as being in the smallest groups or the largest units.
ISOLATED, SMALL_GROUPS = 0.1, 0.02
# Such a set gets a figure if it has so many members, and as many outsiders.
FEWEST_TESTED = 10
# The smaller releases that are tested too, to show what they would buy.
FEWER_REPLICATES = 1, 3, 10
# More of the reference than this adds time and little else.
MOST_REFERENCE = 30
# Each column that predicts the usual distances needs so many people, or it would explain their leak away.
PEOPLE_PER_PREDICTOR = 10
# If the AUC's interval is wider than this, its chance swings would pass for the effect of a remedy.
WIDEST_INTERVAL = 0.15


@dataclass(frozen=True)
class Membership:
    """The test on everyone, on the most isolated tenth, and on the fiftieth in the smallest groups.

    Attributes
    ----------
    attacks : DataFrame
        attack, overall, isolated, caught: the AUCs of intruders who know less and less of a person.
    by_replicates : DataFrame
        replicates, auc, caught: the test on fewer replicates, and last on all.
    results : DataFrame
        member, score, placement: see `roc.placements`. The index holds the rows that were tested, counted
        through the members and then the outsiders.
    large_units : Attack or None
        With `--linked`, the test on the fiftieth with the most rows.
    """

    overall: Attack
    isolated: Attack | None
    small_groups: Attack | None
    calibrated: bool
    attacks: pd.DataFrame
    by_replicates: pd.DataFrame
    results: pd.DataFrame
    large_units: Attack | None = None

    @property
    def auc(self) -> float:
        return self.overall.auc

    @property
    def parts(self) -> dict[str, Attack]:
        """The sets of people that are large enough for a figure of their own."""
        parts = {
            "isolated people": self.isolated,
            "the smallest groups": self.small_groups,
            "the largest units": self.large_units,
        }
        return {who: part for who, part in parts.items() if part}

    @property
    def can_compare_remedies(self) -> bool:
        return self.overall.high - self.overall.low <= WIDEST_INTERVAL

    def with_fewer_replicates(self) -> str:
        """A sentence to follow the test's result, with a space before it. Empty if there is no telling."""
        if not self.can_compare_remedies:
            return ""
        fewer = self.by_replicates[:-1].itertuples()
        figures = [f"{row.auc:.0%} with {counted(row.replicates, 'replicate')}" for row in fewer]
        return f" Fewer replicates would give {', '.join(figures)}." if figures else ""

    def exceeds(self, ceiling: float) -> bool:
        """Whether the AUC is over the ceiling and not by chance, or surely over it for isolated people."""
        overall = self.overall.auc > ceiling and self.overall.low > 0.5
        return overall or (self.isolated is not None and self.isolated.low > ceiling)


@dataclass(frozen=True)
class _Distances:
    """(people, bands) in one view: to the other `people`, to the `reference`, and by number of replicates."""

    people: Array
    reference: Array
    released: dict[int, Array]


class _Targets:
    """The members and outsiders who are tested. One with several rows gets the mean of their distances.

    With `--linked`, they are looked for as whole units too.
    """

    def __init__(self, holdout: Holdout, context: Context, rng: np.random.Generator) -> None:
        members, outsiders = holdout.members, holdout.outsiders
        everyone = _together(members, outsiders)
        self.rows = np.append(
            some_people(members, TARGETS, rng), len(members) + some_people(outsiders, TARGETS, rng)
        )
        self._people, self._own = one_per_person(everyone, rng), everyone.person_number[self.rows]
        tested, first_row, self.person = np.unique(self._own, return_index=True, return_inverse=True)
        self.member = self.rows[first_row] < len(members)
        groups = Combinations(self._people.codes)
        self.group_size = groups.sizes[groups.number[tested]]
        self._records = everyone.take(self.rows)
        self._search = Search(self._records, everyone, context)
        self.views, self.large = views_of(context), np.zeros(len(tested), bool)
        if context.linked:
            self._summing, self._tested = Summing(everyone, context), tested
            self._units, self._prints = self._summing(everyone), fingerprints(everyone)
            self.views += unit_views(self._summing.context)
            sizes = unit_sizes(everyone)[tested]
            self.large = sizes > np.quantile(sizes, 1 - SMALL_GROUPS)

    def distances(
        self, view: View, replicates: Sequence[Records], reference: Sequence[Records], counts: list[int]
    ) -> _Distances:
        search, people, own = self._search_for(view)

        def by_person(found: Array) -> Array:
            return found if view.whole else pd.DataFrame(found).groupby(self.person).mean().to_numpy()

        def to(released: Sequence[Records]) -> Array:
            return by_person(search.in_replicates(released, view))

        return _Distances(
            by_person(search.among_others(people, own, view)),
            to(reference) if len(reference) else np.empty((len(self.member), 0)),
            {count: to(replicates if count == len(replicates) else replicates[:count]) for count in counts},
        )

    def _search_for(self, view: View) -> tuple[Search | Matches, Records, Array]:
        """With the real people as it sees them, and each target's own row among those."""
        numbers = view.knows == NUMBERS
        if not view.whole:
            search = Matches(self._records, self._people, numbers) if view.of == MATCHES else self._search
            return search, self._people, self._own
        units, own = self._prints if view.of == MATCHES else self._units, self._tested
        if view.of == MATCHES:
            return Matches(units.take(own), units, numbers, whole=True), units, own
        return Search(units.take(own), units, self._summing.context, self._summing), units, own


def _together(members: Records, outsiders: Records) -> Records:
    """One table, in which no outsider has a member's number."""
    person = np.append(members.person_number, len(members) + outsiders.person_number)
    return replace(Records.join([members, outsiders]), person=person)


def reference_size(rows: int) -> int:
    """The replicates worth drawing for a reference, if each has so many rows. Fewer weaken the test."""
    return int(np.clip(ROWS_AT_ONCE // rows, REPLICATES_AT_ONCE, MOST_REFERENCE))


def membership_test(holdout: Holdout, context: Context, seed: int = 0) -> Delayed[Membership]:
    """Test all replicates together. Holes around the members count as much as copies of them."""
    if not (len(holdout.members) and len(holdout.outsiders) and len(holdout.replicates)):
        raise InputError("The membership test needs members, outsiders and at least one replicate.")
    targets = _Targets(holdout, context, randomness.generator(seed, "membership"))
    views, released, reference = targets.views, len(holdout.replicates), holdout.reference
    counts = [*(count for count in FEWER_REPLICATES if count < released), released]
    if len(reference) > MOST_REFERENCE:
        reference = reference[:MOST_REFERENCE]
    tasks = [partial(targets.distances, view, holdout.replicates, reference, counts) for view in views]
    name = CALIBRATED if len(reference) else UNCALIBRATED
    return Delayed(tasks, lambda found: _attack(name, targets, dict(zip(views, found, strict=True)), seed))


def _attack(name: str, targets: _Targets, found: dict[View, _Distances], seed: int) -> Membership:
    member, views = targets.member, list(found)
    *fewer, released = found[views[0]].released

    def scored(count: int, knows: Sequence[str] = (PLACE, LABELS, NUMBERS)) -> Array:
        evidence = _evidence([found[view] for view in views if view.knows in knows], count)
        return scores(evidence, member, randomness.generator(seed, "membership", 1))

    isolation = found[views[0]].people[:, -1]
    isolated = isolation >= np.quantile(isolation, 1 - ISOLATED)
    in_small_group = targets.group_size <= np.quantile(targets.group_size, SMALL_GROUPS)

    def among(chosen: Array, score: Array) -> Attack | None:
        enough = min((chosen & member).sum(), (chosen & ~member).sum()) >= FEWEST_TESTED
        return Attack.of(name, score[chosen], member[chosen]) if enough and not chosen.all() else None

    knowledge, attacks = (
        [own for own in (PLACE, LABELS, NUMBERS) if any(view.knows == own for view in views)],
        [],
    )
    score = scored(released)
    for known in range(len(knowledge), 0, -1):
        own = score if known == len(knowledge) else scored(released, knowledge[:known])
        overall, alone = Attack.of(name, own, member), among(isolated, own)
        attacks.append((knowledge[known - 1], overall.auc, alone.auc if alone else np.nan, overall.caught))
    by_count = {count: Attack.of(name, scored(count), member) for count in fewer}
    by_count[released] = Attack.of(name, score, member)
    results = pd.DataFrame({"member": member, "score": score, "placement": placements(score, member)})
    return Membership(
        overall=by_count[released],
        isolated=among(isolated, score),
        small_groups=among(in_small_group, score),
        calibrated=name == CALIBRATED,
        attacks=pd.DataFrame(attacks, columns=["attack", "overall", "isolated", "caught"]),
        by_replicates=pd.DataFrame(
            [(count, one.auc, one.caught) for count, one in by_count.items()],
            columns=["replicates", "auc", "caught"],
        ),
        results=results.iloc[targets.person].set_axis(targets.rows),
        large_units=among(targets.large, score),
    )


def _evidence(views: list[_Distances], replicates: int) -> Array:
    """(people, columns): how much nearer than usual so many replicates come, in each view and band.

    The usual distances are predicted from all views if there are people enough, and else from their own.
    """
    usual = [np.hstack([view.people, view.reference]) for view in views]
    released = [view.released[replicates] for view in views]
    together = np.hstack(usual)
    if len(together) >= PEOPLE_PER_PREDICTOR * together.shape[1]:
        return _unexpected(np.hstack(released), together)
    most = len(together) // PEOPLE_PER_PREDICTOR
    return np.hstack([_unexpected(own, known[:, :most]) for own, known in zip(released, usual, strict=True)])


def _unexpected(distances: Array, usual: Array) -> Array:
    """How much nearer the release is to each person than their `usual` distances predict, by least squares.

    Both are (people, columns). Most of a distance tells only how crowded a person's surroundings are.
    """
    known = np.column_stack([np.ones(len(usual)), usual - usual.mean(axis=0)])
    return known @ np.linalg.lstsq(known, distances, rcond=LEAST_SD)[0] - distances


# The test's result for each real record. One person's own result is mostly luck. What is steady is how the
# test does among people who stand out alike, so each record gets that too.

# Isolation is the distance to this neighbour.
ISOLATION_RANK = 5
# Each way of standing out cuts the people into bands, at these quantiles.
BAND_EDGES = 0.5, 0.8, 0.93, 0.98
# A band's AUC is shrunk as if it also held so many members and outsiders with the overall one.
SHRINKAGE_PEOPLE = 150
# Isolation counts up to this many times the side of the study area.
MOST_ISOLATION = 2


def membership_by_record(
    real: Records,
    holdout: Holdout | None,
    test: Membership | None,
    context: Context,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """A row per real record, which is empty if there was no test of these records.

    `membership_score` is the record's own placement, and is missing if it was not among those tested.
    `membership_exposure` is the AUC in the most exposed of the bands that its person is in.
    """
    if test is None or holdout is None or holdout.rows is None:
        return pd.DataFrame(np.nan, range(len(real)), ["membership_exposure", "membership_score"])
    everyone, rows = real, holdout.rows
    if len(rows) == len(holdout.members):  # the outsiders are not among the real records
        everyone = _together(real, holdout.outsiders)
        rows = np.append(rows, np.arange(len(real), len(everyone)))
    results = test.results.set_axis(rows[test.results.index])
    chosen = everyone.one_row_each(rng)
    by_person = results.reindex(chosen).reset_index(drop=True)
    traits = _standing_out(everyone.take(chosen), context) + [unit_sizes(everyone)] * bool(context.linked)
    by_trait = [_auc_in_band(trait, by_person, test.auc) for trait in traits]
    highest = np.max(by_trait, axis=0)[everyone.person_number[: len(real)]]
    own = results.placement.reindex(range(len(real)))
    return pd.DataFrame({"membership_exposure": highest, "membership_score": own})


def _auc_in_band(trait: Array, results: pd.DataFrame, overall: float) -> Array:
    """(people,). `results` has a row for each, which is empty if they were not tested."""
    band = np.searchsorted(np.quantile(trait, BAND_EDGES), trait)
    aucs = np.full(len(BAND_EDGES) + 1, overall)
    for number, own in results.assign(band=band).dropna().groupby("band"):
        member = own.member.to_numpy(bool)
        if pairs := min(member.sum(), (~member).sum()):
            auc = placements(own.score.to_numpy(), member)[member].mean()
            aucs[number] += (auc - overall) * pairs / (pairs + SHRINKAGE_PEOPLE)
    return aucs[band]


def _standing_out(people: Records, context: Context) -> list[Array]:
    """Each (people,): isolation among all and within the group, the group's rarity, and extreme values."""
    groups, farthest = Combinations(people.codes), MOST_ISOLATION * context.size

    def isolation(points: Array) -> Array:
        distance, _ = quick_tree(points).query(points, [ISOLATION_RANK + 1], distance_upper_bound=farthest)
        return np.minimum(distance[:, 0], farthest)

    by_group = np.column_stack([people.xy, 2 * farthest * groups.number])
    extremeness = np.nan_to_num(np.abs(Ranks(people.values)(people.values) - 0.5)).max(axis=1, initial=0)
    return [isolation(people.xy), isolation(by_group), -groups.sizes[groups.number], extremeness]

"""Membership disclosure: can an intruder who holds the release tell who was in the file?

The intruder measures how near the release comes to a person, and subtracts how near it usually would.
A *calibrated* test learns the usual from another run of the synthesiser, the hold-out's `reference`.
Without one, there is only the crowd of real people around the person to go by.

Earlier releases help in two ways. One that may hold the person is more evidence. One that cannot hold them
shows what their neighbours alone would have made of the place, which the intruder subtracts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from operator import attrgetter

import numpy as np
import pandas as pd

from geosynth import randomness
from geosynth.audit.context import Context, EarlierTrial, Holdout
from geosynth.audit.groups import Combinations
from geosynth.audit.risk.nearness import (
    LABELS,
    MATCHES,
    NUMBERS,
    PLACE,
    REPLICATES_AT_ONCE,
    ROWS_AT_ONCE,
    Matches,
    Search,
    View,
    unit_views,
    views_of,
)
from geosynth.audit.risk.roc import LEAST_SD, Attack, placements, scores
from geosynth.audit.statistics import one_per_person, some_people
from geosynth.audit.units import Summing, fingerprints, unit_sizes
from geosynth.errors import InputError, counted
from geosynth.parallel.executor import Delayed
from geosynth.records import Array, Records

CALIBRATED, UNCALIBRATED = "calibrated by another run", "calibrated by the population only"
ISOLATED_PEOPLE, PUBLISHED, NEWCOMERS = "isolated people", "people in an earlier release", "newcomers"
EVERYTHING = PLACE, LABELS, NUMBERS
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
# The report warns from here. An intruder who wrongly names 1 outsider in 100, and catches 4 members in 100,
# multiplies their odds by four on naming someone: a one-in-five suspicion becomes an even bet. With normal
# scores, that is this AUC.
WARNING_CAUGHT, WARNING_AUC = 0.04, 0.65
# The share caught rests on few people, so it counts only if it is surely over this.
SURELY_CAUGHT = 0.02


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
    published, newcomers : Attack or None
        With earlier releases, the test on those who may be in one of them, and on the others.
    earlier_alone : Attack or None
        The test on the first of those two sets, by an intruder who does not have the present release.
    appended : bool
        Whether the present release was fitted to the new records alone.
    """

    overall: Attack
    isolated: Attack | None
    small_groups: Attack | None
    calibrated: bool
    attacks: pd.DataFrame
    by_replicates: pd.DataFrame
    results: pd.DataFrame
    large_units: Attack | None = None
    published: Attack | None = None
    newcomers: Attack | None = None
    earlier_alone: Attack | None = None
    appended: bool = False

    @property
    def auc(self) -> float:
        return self.overall.auc

    @property
    def parts(self) -> dict[str, Attack]:
        """The sets of people that are large enough for a figure of their own."""
        # An intruder is free to ignore the present release.
        published = max(
            filter(None, [self.published, self.earlier_alone]), key=attrgetter("auc"), default=None
        )
        parts = {
            ISOLATED_PEOPLE: self.isolated,
            "the smallest groups": self.small_groups,
            "the largest units": self.large_units,
            PUBLISHED: published,
            NEWCOMERS: self.newcomers,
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

    @property
    def wholes(self) -> dict[str, Attack]:
        """The tests that a limit binds in full: that of everyone, under "", and those it would dilute.

        These are the people who were published before, and newcomers who have a fit to themselves.
        """
        whole = (PUBLISHED, NEWCOMERS) if self.appended else (PUBLISHED,)
        return {"": self.overall} | {who: part for who, part in self.parts.items() if who in whole}

    def over(self, limit: float) -> tuple[str, Attack] | None:
        """Who is over a limit on the AUC, and their test. The other `parts` are small, so must surely be."""
        found = [(who, whole) for who, whole in self.wholes.items() if whole.is_over(limit)]
        found += [(who, part) for who, part in self.parts.items() if part.low > limit]
        return next(iter(found), None)

    @property
    def named_too_often(self) -> tuple[str, Attack] | None:
        """Of whom a strict intruder names more than the warning level, and their test."""
        tests = [*self.wholes.items(), (PUBLISHED, self.published), (PUBLISHED, self.earlier_alone)]
        for who, one in tests:
            if one and one.caught > WARNING_CAUGHT and one.caught_low > SURELY_CAUGHT:
                return who, one
        return None

    @property
    def exposed(self) -> str | None:
        """What puts the risk over the warning level, as the end of a sentence; None if it is not."""
        told = dict[str, str]()
        if found := self.over(WARNING_AUC):
            told[found[0]] = f"tells a member from an outsider {found[1].auc:.0%} of the time"
        if found := self.named_too_often:
            text = f"who wrongly names 1% of outsiders names {found[1].caught:.0%} of the members"
            told.setdefault(found[0], text)
        if not told:
            return None
        who = min(told)  # Everyone comes first.
        return f"{who and f'among {who}, '}an intruder {told[who]}"

    def exceeds(self, ceiling: float) -> bool:
        return self.over(ceiling) is not None

    def was_over(self, ceiling: float) -> bool:
        """Whether what is already published is over it, so that no new release can be under it."""
        return self.earlier_alone is not None and self.earlier_alone.is_over(ceiling)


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
        everyone = as_one_table(members, outsiders)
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

    def among(self, covers: Array) -> Array:
        """(people,): who has a row among those that a release `covers`."""
        return np.bincount(self.person, covers[self.rows]) > 0

    def distances(
        self, view: View, replicates: Sequence[Records], reference: Sequence[Records], counts: list[int]
    ) -> _Distances:
        search, people, own = self._search_for(view)

        def by_person(found: Array) -> Array:
            return found if view.whole else pd.DataFrame(found).groupby(self.person).mean().to_numpy()

        def to(released: Sequence[Records]) -> Array:
            return by_person(search.in_replicates(released, view))

        def to_first(count: int) -> Array:
            """Few replicates give few bands. With zeros for the rest, all releases have the same columns."""
            found = to(replicates if count == len(replicates) else replicates[:count])
            return np.pad(found, [(0, 0), (0, max(view.bands - found.shape[1], 0))])

        return _Distances(
            by_person(search.among_others(people, own, view)),
            to(reference) if len(reference) else np.empty((len(self.member), 0)),
            {count: to_first(count) for count in counts},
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


def as_one_table(members: Records, outsiders: Records) -> Records:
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
    views = targets.views
    trials: list[Holdout | EarlierTrial] = [holdout, *holdout.earlier]
    counts = [[len(one.replicates)] for one in trials]
    counts[0][:0] = [count for count in FEWER_REPLICATES if count < len(holdout.replicates)]
    tasks = [
        partial(targets.distances, view, one.replicates, one.reference[:MOST_REFERENCE], own)
        for one, own in zip(trials, counts, strict=True)
        for view in views
    ]
    everyone = np.ones(len(targets.member), bool)
    covers = np.array([everyone if one.covers is None else targets.among(one.covers) for one in trials])
    name = CALIBRATED if len(holdout.reference) else UNCALIBRATED

    def gather(found: list[_Distances]) -> Membership:
        by_release = [found[first : first + len(views)] for first in range(0, len(found), len(views))]
        return _attack(
            name, targets, [dict(zip(views, own, strict=True)) for own in by_release], covers, seed
        )

    return Delayed(tasks, gather)


def _attack(
    name: str, targets: _Targets, releases: list[dict[View, _Distances]], covers: Array, seed: int
) -> Membership:
    """The present release comes first, among the `releases` and in (releases, people) `covers`."""
    member, found, views = targets.member, releases[0], targets.views
    *fewer, released = found[views[0]].released

    @cache
    def of_earlier(knows: tuple[str, ...]) -> list[Array]:
        """The present reference saw everyone, so it helps to tell what is usual in the others too."""
        chosen = [view for view in views if view.knows in knows]
        return [
            _evidence(
                [
                    replace(own[view], reference=np.hstack([own[view].reference, found[view].reference]))
                    for view in chosen
                ],
                *own[views[0]].released,
            )
            for own in releases[1:]
        ]

    def scored(count: int, knows: tuple[str, ...] = EVERYTHING) -> Array:
        evidence = _evidence([found[view] for view in views if view.knows in knows], count)
        rng = randomness.generator(seed, "membership", 1)
        return _together([evidence, *of_earlier(knows)], covers, member, rng)

    isolation = found[views[0]].people[:, -1]
    isolated = isolation >= np.quantile(isolation, 1 - ISOLATED)
    in_small_group = targets.group_size <= np.quantile(targets.group_size, SMALL_GROUPS)

    def among(chosen: Array, score: Array, even_if_all: bool = False) -> Attack | None:
        enough = min((chosen & member).sum(), (chosen & ~member).sum()) >= FEWEST_TESTED
        apart = even_if_all or not chosen.all()
        return Attack.of(name, score[chosen], member[chosen]) if enough and apart else None

    knowledge, attacks = tuple(own for own in EVERYTHING if any(view.knows == own for view in views)), []
    score = scored(released)
    for known in range(len(knowledge), 0, -1):
        own = score if known == len(knowledge) else scored(released, knowledge[:known])
        overall, alone = Attack.of(name, own, member), among(isolated, own)
        attacks.append((knowledge[known - 1], overall.auc, alone.auc if alone else np.nan, overall.caught))
    by_count = {count: Attack.of(name, scored(count), member) for count in fewer}
    by_count[released] = Attack.of(name, score, member)
    published, before = covers[1:].sum(axis=0) > 0, None
    if published.any():
        evidence = of_earlier(EVERYTHING)
        unseen = np.vstack([np.zeros_like(published), covers[1:]])
        rng = randomness.generator(seed, "membership", 1)
        before = among(published, _together([0 * evidence[0], *evidence], unseen, member, rng), True)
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
        published=among(published, score, even_if_all=True),
        newcomers=among(~published, score),
        earlier_alone=before,
        appended=not covers[0].all(),
    )


def _together(evidence: list[Array], covers: Array, member: Array, rng: np.random.Generator) -> Array:
    """Each person's score, from the `evidence` of several releases, of which the first is the present one.

    The intruder knows which releases could hold a person, and learns a rule for each kind of person.
    """
    if len(evidence) == 1 and covers.all():
        return scores(evidence[0], member, rng)

    def total(weights: Array) -> Array:
        summed = sum(own * weight[:, None] for own, weight in zip(evidence, weights, strict=True))
        return summed / np.sqrt(np.maximum(weights.sum(axis=0), 1))[:, None]

    is_earlier = np.arange(len(covers))[:, None] > 0
    blocks, neighbours = [evidence[0], total(covers & is_earlier)], total(~covers)
    kinds, result = np.array([covers[0], covers[1:].any(axis=0)]).T, np.zeros(len(member))
    for kind in np.unique(kinds[kinds.any(axis=1)], axis=0):
        rows = (kinds == kind).all(axis=1)
        own = np.hstack([block[rows] for block, holds in zip(blocks, kind, strict=True) if holds])
        other = np.tile(neighbours[rows], kind.sum())
        own, other = own - own.mean(axis=0), other - other.mean(axis=0)
        slope = (own * other).sum(axis=0) / ((other**2).sum(axis=0) + LEAST_SD)
        result[rows] = scores(own - slope * other, member[rows], rng)
    return result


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

"""Can an intruder who holds the release tell who was in the file?

The intruder measures how close the release comes to a person, and subtracts how close it usually would.
A *calibrated* test learns the usual from another run of the synthesiser, the hold-out's `reference`.
Without one, there is only the crowd of real people around the person to go by.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from geosynth import randomness
from geosynth.audit.context import Context, Holdout
from geosynth.audit.groups import Combinations
from geosynth.audit.risk.closeness import (
    LABELS,
    NUMBERS,
    PLACE,
    REPLICATES_AT_ONCE,
    ROWS_AT_ONCE,
    Search,
    View,
    views_of,
)
from geosynth.audit.subsets import some_people
from geosynth.errors import InputError
from geosynth.parallel.executor import Delayed
from geosynth.records import Array, Records

# How well scores tell members from outsiders.

FALSE_ALARMS = 0.01
# DeLong's error takes the scores as independent. Neighbours' are not, and the rule is learned from them too.
DEPENDENCE = 1.3
NORMAL_95 = 1.96


@dataclass(frozen=True)
class Attack:
    """A test's success on one set of people.

    Attributes
    ----------
    auc, low, high : float
        The chance that a member outscores an outsider, where 0.5 is a guess, and its 95% interval.
    caught, caught_low, caught_high : float
        The share of members who are named when one outsider in a hundred is, and its 95% interval.
    """

    name: str
    auc: float
    low: float
    high: float
    members: int
    outsiders: int
    caught: float
    caught_low: float
    caught_high: float

    @classmethod
    def of(cls, name: str, scores: Array, member: Array) -> Self:
        share = placements(scores, member)
        inside, outside = int(member.sum()), int((~member).sum())
        variance = share[member].var() / inside + share[~member].var() / outside
        # That is zero when a handful of people separate by luck, so the variance of a guess is the floor.
        variance = max(variance, (inside + outside + 1) / (12 * inside * outside))
        auc, margin = float(share[member].mean()), NORMAL_95 * DEPENDENCE * float(np.sqrt(variance))
        low, high = max(auc - margin, 0.0), min(auc + margin, 1.0)
        return cls(name, auc, low, high, inside, outside, *_caught_with_interval(scores, member))


def placements(scores: Array, member: Array) -> Array:
    """For a member, the share of outsiders who score lower; for an outsider, of members who score higher.

    Ties count half. The mean over either side is the AUC.
    """
    ranks, share = _ranks(scores), np.empty(len(scores))
    share[member] = (ranks[member] - _ranks(scores[member])) / (~member).sum()
    share[~member] = 1 - (ranks[~member] - _ranks(scores[~member])) / member.sum()
    return share


def _ranks(scores: Array) -> Array:
    """SciPy has this too, but its statistics are slow to load."""
    return pd.Series(scores).rank().to_numpy()


def caught(scores: Array, member: Array, false_alarms: float) -> float:
    """The ROC curve at one rate of false alarms. People whose scores tie are named by lot."""
    level = np.unique(-scores, return_inverse=True)[1]
    wrong, right = (
        np.append(0, np.bincount(level, side).cumsum()) / side.sum() for side in (~member, member)
    )
    return float(np.interp(false_alarms, wrong, right))


def _caught_with_interval(scores: Array, member: Array) -> tuple[float, float, float]:
    """Chance moves both the threshold, which rests on few outsiders, and the count of members above it."""
    share = caught(scores, member, FALSE_ALARMS)
    lenient, strict = (caught(scores, member, rate) for rate in _wilson(FALSE_ALARMS, (~member).sum())[::-1])
    least, most = _wilson(share, member.sum())
    below, above = np.hypot(share - strict, share - least), np.hypot(lenient - share, most - share)
    return share, float(max(share - below, 0)), float(min(share + above, 1))


def _wilson(share: float, count: int) -> tuple[float, float]:
    """Wilson's 95% interval for a share of `count` people."""
    weight = NORMAL_95**2 / count
    centre, margin = share + weight / 2, np.sqrt(weight * share * (1 - share) + weight**2 / 4)
    return (centre - margin) / (1 + weight), (centre + margin) / (1 + weight)


# Can an intruder who holds the release tell who was in the file?

CALIBRATED, UNCALIBRATED = "calibrated by another run", "calibrated by the population only"
TARGETS = 12_000  # rows of each side; the AUC's standard error is then about 0.005
# The shares of people who count as isolated, and as being in the smallest groups.
ISOLATED, SMALL_GROUPS = 0.1, 0.02
# Such a set gets a figure if it has so many members, and as many outsiders.
FEWEST_TESTED = 10
# The smaller releases that are tested too, to show what they would buy.
FEWER_REPLICATES = 1, 3, 10
# More of the reference than this adds time and little else.
MOST_REFERENCE = 30
# Each column that predicts the usual distances needs so many people, or it would explain their leak away.
PEOPLE_PER_PREDICTOR = 10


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
    """

    overall: Attack
    isolated: Attack | None
    small_groups: Attack | None
    calibrated: bool
    attacks: pd.DataFrame
    by_replicates: pd.DataFrame
    results: pd.DataFrame

    @property
    def auc(self) -> float:
        return self.overall.auc

    @property
    def parts(self) -> dict[str, Attack]:
        """The sets of people that are large enough for a figure of their own."""
        parts = {"isolated people": self.isolated, "the smallest groups": self.small_groups}
        return {who: part for who, part in parts.items() if part}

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
    """The members and outsiders who are tested. One with several rows gets the mean of their distances."""

    def __init__(self, holdout: Holdout, context: Context, rng: np.random.Generator) -> None:
        members, outsiders = holdout.members, holdout.outsiders
        first, second = members.person_number, outsiders.person_number
        everyone = replace(Records.join([members, outsiders]), person=np.append(first, len(members) + second))
        self.rows = np.append(
            some_people(members, TARGETS, rng), len(members) + some_people(outsiders, TARGETS, rng)
        )
        self._people, self._own = everyone.take(everyone.one_row_each(rng)), everyone.person_number[self.rows]
        tested, first_row, self.person = np.unique(self._own, return_index=True, return_inverse=True)
        self.member = self.rows[first_row] < len(members)
        groups = Combinations(self._people.codes)
        self.group_size = groups.sizes[groups.number[tested]]
        self._search = Search(everyone.take(self.rows), everyone, context)

    def distances(
        self, view: View, replicates: Sequence[Records], reference: Sequence[Records], counts: list[int]
    ) -> _Distances:
        def to(released: Sequence[Records]) -> Array:
            return self._by_person(self._search.in_replicates(released, view))

        return _Distances(
            self._by_person(self._search.among_others(self._people, self._own, view)),
            to(reference) if len(reference) else np.empty((len(self.member), 0)),
            {count: to(replicates if count == len(replicates) else replicates[:count]) for count in counts},
        )

    def _by_person(self, by_row: Array) -> Array:
        return pd.DataFrame(by_row).groupby(self.person).mean().to_numpy()


def reference_size(rows: int) -> int:
    """The replicates worth drawing for a reference, if each has so many rows. Fewer weaken the test."""
    return int(np.clip(ROWS_AT_ONCE // rows, REPLICATES_AT_ONCE, MOST_REFERENCE))


def membership(holdout: Holdout, context: Context, seed: int = 0) -> Delayed[Membership]:
    """Test all replicates together. Holes around the members count as much as copies of them."""
    if not (len(holdout.members) and len(holdout.outsiders) and len(holdout.replicates)):
        raise InputError("The membership test needs members, outsiders and at least one replicate.")
    targets, views = _Targets(holdout, context, randomness.generator(seed, "membership")), views_of(context)
    released, reference = len(holdout.replicates), holdout.reference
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

    loneliness = found[views[0]].people[:, -1]
    isolated = loneliness >= np.quantile(loneliness, 1 - ISOLATED)
    in_small_group = targets.group_size <= np.quantile(targets.group_size, SMALL_GROUPS)

    def among(chosen: Array, score: Array) -> Attack | None:
        enough = min((chosen & member).sum(), (chosen & ~member).sum()) >= FEWEST_TESTED
        return Attack.of(name, score[chosen], member[chosen]) if enough and not chosen.all() else None

    knowledge, attacks = list(dict.fromkeys(view.knows for view in views)), []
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
    )


def _evidence(views: list[_Distances], replicates: int) -> Array:
    """(people, columns): how much nearer than usual so many replicates come, in each view and band.

    The usual distances are predicted from all views if there are people enough, and else from their own.
    """
    usual = [np.hstack([view.people, view.reference]) for view in views]
    released = [view.released[replicates] for view in views]
    together = np.hstack(usual)
    if len(together) >= PEOPLE_PER_PREDICTOR * together.shape[1]:
        return unexpected(np.hstack(released), together)
    most = len(together) // PEOPLE_PER_PREDICTOR
    return np.hstack([unexpected(own, known[:, :most]) for own, known in zip(released, usual, strict=True)])


# The intruder's rule for telling members from outsiders, learned on other people than it is tried on.

FOLDS = 10
# Added to the correlation matrix of the evidence, whose columns are much alike.
RIDGE = 0.5
# Members are taken to be the nearer, unless they are the further by so many standard errors.
SURELY_FURTHER = 2
# A column that varies less than this holds nothing but rounding.
LEAST_SD = 1e-6


def unexpected(distances: Array, usual: Array) -> Array:
    """How much nearer the release is to each person than their `usual` distances predict, by least squares.

    Both are (people, columns). Most of a distance tells only how crowded a person's surroundings are.
    """
    known = np.column_stack([np.ones(len(usual)), usual - usual.mean(axis=0)])
    return known @ np.linalg.lstsq(known, distances, rcond=LEAST_SD)[0] - distances


def scores(evidence: Array, member: Array, rng: np.random.Generator) -> Array:
    """(people,): high for those who look like members. `evidence` is centred, and (people, columns).

    This is Fisher's discriminant. Nobody's score depends on their own side, so where the evidence says
    nothing, members and outsiders score alike.
    """
    sd = evidence.std(axis=0)
    standard = evidence[:, sd > LEAST_SD] / sd[sd > LEAST_SD]
    if not standard.size:
        return np.zeros(len(member))
    variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    whitening = axes / np.sqrt(variances + RIDGE)
    white, nearer = standard @ whitening, whitening.sum(axis=0)
    # Each fold has its share of both sides.
    fold = np.argsort(np.lexsort([rng.random(len(member)), member])) % FOLDS
    result = np.empty(len(member))
    for one in np.unique(fold):
        weights = _direction(white[fold != one], member[fold != one], nearer / np.linalg.norm(nearer))
        result[fold == one] = white[fold == one] @ weights
    return result


def _direction(white: Array, member: Array, nearer: Array) -> Array:
    """The unit vector from the outsiders' mean to the members', shrunk towards the unit vector `nearer`.

    With few people the difference is mostly noise, and the plain guess that members are nearer in every view
    does better. So what lies across that guess is shrunk by James and Stein's factor.
    """
    if member.all() or not member.any():
        return nearer
    difference = white[member].mean(axis=0) - white[~member].mean(axis=0)
    noise = white.var(axis=0) * (1 / member.sum() + 1 / (~member).sum())
    along, error = difference @ nearer, np.sqrt(noise @ nearer**2)
    across = difference - along * nearer
    kept = 1 - noise.sum() / max(across @ across, noise.sum(), LEAST_SD**2)
    if along > -SURELY_FURTHER * error:
        along = max(along, error, LEAST_SD)
    direction = along * nearer + kept * across
    return direction / np.linalg.norm(direction)

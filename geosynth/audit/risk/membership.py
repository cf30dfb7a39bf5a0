"""Can an intruder who holds the release tell who was in the file?

The intruder measures how close the release comes to a person, and subtracts how close it usually would.
A *calibrated* test learns the usual from another run of the synthesiser, the hold-out's `reference`.
Without one, there is only the crowd of real people around the person to go by.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from geosynth import seeds
from geosynth.audit.combinations import Combinations
from geosynth.audit.context import Context, Holdout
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
from geosynth.audit.risk.discriminant import scores, unexpected
from geosynth.audit.risk.roc import Attack, placements
from geosynth.audit.subsets import some_people
from geosynth.errors import InputError
from geosynth.records import Array, Records
from geosynth.tasks import Job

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


def membership(holdout: Holdout, context: Context, seed: int = 0) -> Job[Membership]:
    """Test all replicates together. Holes around the members count as much as copies of them."""
    if not (len(holdout.members) and len(holdout.outsiders) and len(holdout.replicates)):
        raise InputError("The membership test needs members, outsiders and at least one replicate.")
    targets, views = _Targets(holdout, context, seeds.generator(seed, "membership")), views_of(context)
    released, reference = len(holdout.replicates), holdout.reference
    counts = [*(count for count in FEWER_REPLICATES if count < released), released]
    if len(reference) > MOST_REFERENCE:
        reference = reference[:MOST_REFERENCE]
    tasks = [partial(targets.distances, view, holdout.replicates, reference, counts) for view in views]
    name = CALIBRATED if len(reference) else UNCALIBRATED
    return Job(tasks, lambda found: _attack(name, targets, dict(zip(views, found, strict=True)), seed))


def _attack(name: str, targets: _Targets, found: dict[View, _Distances], seed: int) -> Membership:
    member, views = targets.member, list(found)
    *fewer, released = found[views[0]].released

    def scored(count: int, knows: Sequence[str] = (PLACE, LABELS, NUMBERS)) -> Array:
        evidence = _evidence([found[view] for view in views if view.knows in knows], count)
        return scores(evidence, member, seeds.generator(seed, "membership", 1))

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

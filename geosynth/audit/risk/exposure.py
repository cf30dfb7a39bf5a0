"""Who is at risk: the membership test's result for each real record.

One person's own result is mostly luck. What is steady is how the test does among people who stand out alike,
so each record gets that too.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from geosynth.audit.context import Context, Holdout
from geosynth.audit.groups import Combinations
from geosynth.audit.pair_counts import quick_tree
from geosynth.audit.risk.closeness import LABELS, PLACE
from geosynth.audit.risk.membership import Membership, placements
from geosynth.audit.utility.distributions import Ranks
from geosynth.errors import counted
from geosynth.records import Array, Records

# Loneliness is the distance to this neighbour.
COMPANY = 5
# Each way of standing out cuts the people into bands, at these quantiles.
BAND_EDGES = 0.5, 0.8, 0.93, 0.98
# A band's AUC is shrunk as if it also held so many members and outsiders with the overall one.
SHRINKAGE_PEOPLE = 150
# Loneliness counts up to this many times the side of the study area.
NO_COMPANY = 2


def exposure(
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
        person = np.append(real.person_number, len(real) + holdout.outsiders.person_number)
        everyone = replace(Records.join([real, holdout.outsiders]), person=person)
        rows = np.append(rows, np.arange(len(real), len(everyone)))
    results = test.results.set_axis(rows[test.results.index])
    chosen = everyone.one_row_each(rng)
    by_person = results.reindex(chosen).reset_index(drop=True)
    by_trait = [
        _auc_in_band(trait, by_person, test.auc) for trait in _standing_out(everyone.take(chosen), context)
    ]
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
    """Each (people,): loneliness among all and within the group, the group's rarity, and extreme values."""
    groups, farthest = Combinations(people.codes), NO_COMPANY * context.size

    def loneliness(points: Array) -> Array:
        distance = quick_tree(points).query(points, [COMPANY + 1], distance_upper_bound=farthest)[0][:, 0]
        return np.minimum(distance, farthest)

    by_group = np.column_stack([people.xy, 2 * farthest * groups.number])
    extremeness = np.nan_to_num(np.abs(Ranks(people.values)(people.values) - 0.5)).max(axis=1, initial=0)
    return [loneliness(people.xy), loneliness(by_group), -groups.sizes[groups.number], extremeness]


# What the steward could do about the membership figure, and what each step would buy.

_WITHOUT = {PLACE: "Release no marks", LABELS: "Release no numeric marks"}
# If the AUC's interval is wider than this, its chance swings would pass for the effect of a remedy.
WIDEST_INTERVAL = 0.15


def can_compare_remedies(test: Membership) -> bool:
    return test.overall.high - test.overall.low <= WIDEST_INTERVAL


def remedies(test: Membership) -> pd.DataFrame:
    """remedy, right_picks, members_named: the test on the release as it is, and on parts of it."""
    rows = [("Release as it is", test.auc, test.overall.caught)]
    for row in test.by_replicates[:-1][::-1].itertuples():
        rows.append((f"Release {counted(row.replicates, 'replicate')}", row.auc, row.caught))
    rows += [(_WITHOUT[row.attack], row.overall, row.caught) for row in test.attacks[1:].itertuples()]
    return pd.DataFrame(rows, columns=["remedy", "right_picks", "members_named"])


def with_fewer_replicates(test: Membership) -> str:
    """A sentence to follow the test's result, with a space before it. Empty if there is no telling."""
    if not can_compare_remedies(test):
        return ""
    fewer = test.by_replicates[:-1].itertuples()
    figures = [f"{row.auc:.0%} with {counted(row.replicates, 'replicate')}" for row in fewer]
    return f" Fewer replicates would give {', '.join(figures)}." if figures else ""

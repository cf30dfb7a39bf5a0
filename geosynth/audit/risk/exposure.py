"""The membership test's result for each real record.

One person's own result is mostly luck. What is steady is how the test does among people who stand out alike,
so each record gets that too.
"""

import numpy as np
import pandas as pd

from geosynth.audit.context import Context, Holdout
from geosynth.audit.groups import Combinations
from geosynth.audit.risk.membership import Membership, as_one_table
from geosynth.audit.risk.nearness import FARTHEST
from geosynth.audit.risk.roc import placements
from geosynth.audit.statistics import Ranks, nearest
from geosynth.audit.units import unit_sizes
from geosynth.records import Array, Records

# Isolation is the distance to this neighbour.
ISOLATION_RANK = 5
# Each way of standing out cuts the people into bands, at these quantiles.
BAND_EDGES = 0.5, 0.8, 0.93, 0.98
# A band's AUC is shrunk as if it also held so many members and outsiders with the overall one.
SHRINKAGE_PEOPLE = 150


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
        everyone = as_one_table(real, holdout.outsiders)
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
    groups, farthest = Combinations(people.codes), FARTHEST * context.size

    def isolation(points: Array) -> Array:
        return np.minimum(nearest(points, points, [ISOLATION_RANK + 1], within=farthest)[0][:, 0], farthest)

    by_group = np.column_stack([people.xy, 2 * farthest * groups.number])
    extremeness = np.nan_to_num(np.abs(Ranks(people.values)(people.values) - 0.5)).max(axis=1, initial=0)
    return [isolation(people.xy), isolation(by_group), -groups.sizes[groups.number], extremeness]

"""Do synthetic records lie nearer to real ones than other real people do?"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geosynth.audit.groups import Combinations
from geosynth.audit.pair_counts import quick_tree
from geosynth.audit.risk.neighbours import WITHIN, Scale
from geosynth.audit.subsets import some_records
from geosynth.audit.utility.distributions import QUANTILES, Ranks
from geosynth.randomness import some_rows
from geosynth.records import Array, Records

SAMPLE = 20_000
SURE = 3.5  # standard errors
TIGHT = 0.25
# Synthetic records that are the nearer ones more often than this sit on the real ones.
TOO_OFTEN_NEARER = 0.6
# Metres. The network's junctions are rounded, so a point on one is this near a record that was snapped to it.
SAME_PLACE = 0.02


@dataclass(frozen=True)
class Nearness:
    """Synthetic records' distances to the real ones, against those of reference records.

    Attributes
    ----------
    nearer : float
        The chance that a synthetic record is nearer than a reference one: 0.5 is ideal, 1 a copy.
    very_near, very_near_reference : float
        The shares no farther than the nearest twentieth of the reference.
    flagged : bool
        `nearer` is over `TOO_OFTEN_NEARER`, or `very_near` is over twice its reference, by more than chance.
    """

    nearer: float
    very_near: float
    very_near_reference: float
    flagged: bool


@dataclass(frozen=True)
class Closest:
    """Distances to the closest real record of the same group.

    Attributes
    ----------
    reference : str
        Whose distances are the yardstick: "hold-out" records, or the "other real" records.
    quantiles : DataFrame
        level, synthetic, reference: percentiles in metres.
    by_place, with_marks : Nearness
        By place alone, and by place and the ranks of the numeric marks, if there are any.
    any_group : Nearness
        By place, to a real record of any group, if there are several. It sees real places under other labels.
    """

    reference: str
    quantiles: pd.DataFrame
    by_place: Nearness
    with_marks: Nearness | None
    any_group: Nearness | None = None

    @property
    def nearer(self) -> float:
        return max(view.nearer for view in (self.by_place, self.with_marks, self.any_group) if view)

    @property
    def flagged(self) -> bool:
        return any(view.flagged for view in (self.by_place, self.with_marks, self.any_group) if view)


@dataclass(frozen=True)
class PlainDistances:
    """Metres from a released point to the nearest of all real records, whatever their marks.

    Attributes
    ----------
    median, nearest_twentieth : float
        Half of the points, and one in twenty, are within these.
    real_median, real_nearest_twentieth : float
        The same from each real person to the nearest other; NaN if there is only one.
    """

    median: float
    nearest_twentieth: float
    real_median: float
    real_nearest_twentieth: float


def plain_distances(
    real: Records, people: Records, made: Records, rng: np.random.Generator
) -> PlainDistances:
    """`people` holds one row of each person, and `made` is the release itself."""
    released = quick_tree(real.xy).query(some_records(made, SAMPLE, rng).xy)[0]
    between = quick_tree(people.xy).query(some_records(people, SAMPLE, rng).xy, k=[2])[0][:, 0]
    sides = released, np.where(np.isfinite(between), between, np.nan)
    return PlainDistances(
        *(float(metres) for side in sides for metres in np.quantile(side, [0.5, 0.05]).round(2))
    )


def closest_records(
    real: Records, made: Records, outsiders: Records | None, size: float, rng: np.random.Generator
) -> Closest | None:
    """Compare `made` with `outsiders`, or without them with each real record's distance to the rest.

    A mark's whole range of ranks counts as a tenth of `size`, the side of the study area.
    """
    others = real if outsiders is None else outsiders
    sides = real, some_records(made, SAMPLE, rng), some_records(others, SAMPLE, rng)
    groups, ranks = Combinations(real.codes), Ranks(real.values)
    rows = [groups.rows(groups.find(side.codes)) for side in sides]
    synthetic, reference = _distances([side.xy for side in sides], rows, outsiders is None)
    if not (len(synthetic) and len(reference)):
        return None
    with_marks = None
    if real.values.shape[1]:
        points = [np.hstack([side.xy, ranks.filled(side.values) * size / 10]) for side in sides]
        with_marks = _nearness(*_distances(points, rows, outsiders is None))
    any_group = None
    if len(groups) > 1:
        everyone = [[np.arange(len(side))] for side in sides]
        # On a pool some points fall on real addresses by chance, so only the usual distance counts here.
        any_group = _nearness(
            *_distances([side.xy for side in sides], everyone, outsiders is None), tail=False
        )
    table = pd.DataFrame({"level": QUANTILES})
    table["synthetic"] = np.quantile(synthetic, QUANTILES)
    table["reference"] = np.quantile(reference, QUANTILES)
    name = "other real" if outsiders is None else "hold-out"
    return Closest(name, table, _nearness(synthetic, reference), with_marks, any_group)


def _distances(points: list[Array], rows: list[list[Array]], skip_self: bool) -> tuple[Array, Array]:
    """Sorted distances to the real points from the synthetic and from the reference ones, group by group."""
    (real, made, others), synthetic, reference = points, [], []
    for real_rows, made_rows, other_rows in zip(*rows, strict=True):
        tree = quick_tree(real[real_rows])
        synthetic.append(tree.query(made[made_rows])[0])
        reference.append(tree.query(others[other_rows], k=[1 + skip_self])[0][:, 0])
    one, other = np.concatenate(synthetic), np.concatenate(reference)
    return _with_ties(one), _with_ties(other[np.isfinite(other)])


def _with_ties(metres: Array) -> Array:
    """Sorted, and to the centimetre, so that a trip through another CRS does not part a shared address."""
    return np.sort(np.where(metres < SAME_PLACE, 0, metres.round(2)))


def _nearness(synthetic: Array, reference: Array, tail: bool = True) -> Nearness:
    below = synthetic.searchsorted(reference, "left") + synthetic.searchsorted(reference, "right")
    nearer = float(below.mean() / (2 * len(synthetic)))
    near, expected = (
        float((side <= reference[len(reference) // 20]).mean()) for side in (synthetic, reference)
    )
    # Real neighbours come in mutual pairs, which doubles the variance.
    noise = SURE * np.sqrt(2 / len(reference) + 1 / len(synthetic))
    flagged = nearer > max(TOO_OFTEN_NEARER, 0.5 + noise / np.sqrt(12))
    flagged |= tail and near > max(2 * expected, expected + noise / 2)
    return Nearness(nearer, near, expected, bool(flagged))


@dataclass(frozen=True)
class Uniques:
    """Real records with no other that is close and similar, and how often a replicate repeats one.

    Attributes
    ----------
    records : int
        How many are unique.
    reproduced : float
        Synthetic records in one replicate, per unique record, that match it to within a quarter of `close`
        and of `similar`. A copy scores 1.
    chance : float
        The same for an independent sample of the population.
    flagged : bool
        `reproduced` is over twice `chance`, and over it by 0.02 and by more than noise.
    """

    records: int
    reproduced: float
    chance: float
    flagged: bool


def reproduced_uniques(
    real: Records, made: Records, size: float, scale: Scale, rng: np.random.Generator
) -> Uniques:
    """See `Uniques`. `made` is a sample pooled over replicates that hold `size` records each."""
    points = scale(real)
    tree = KDTree(points, balanced_tree=False)

    def others(rows: Array) -> Array:
        return tree.query(points[rows], k=[2, 3], p=np.inf, distance_upper_bound=WITHIN)[0].T

    first, second = others(some_rows(len(real), 5 * SAMPLE, rng))
    unique = np.isinf(first).mean() * len(real)
    if not unique:
        return Uniques(0, 0.0, 0.0, False)
    # Good and Turing's argument: a fresh record repeats a unique as often as a real record has one
    # such twin and no other neighbour.
    twins = int(((first <= TIGHT) & np.isinf(second)).sum())
    per_twin = size / len(first) / unique
    made = some_records(made, 5 * SAMPLE, rng)
    distance, nearest = tree.query(scale(made), p=np.inf, distance_upper_bound=TIGHT * WITHIN)
    hits = int(np.isinf(others(nearest[np.isfinite(distance)])[0]).sum())
    per_hit = size / len(made) / unique
    reproduced, chance = hits * per_hit, twins * per_twin
    noise = SURE * np.sqrt(2 * (twins + 2) * per_twin**2 + hits * per_hit**2)
    flagged = reproduced > max(2 * chance, chance + max(noise, 0.02))
    return Uniques(round(unique), float(reproduced), float(chance), bool(flagged))

"""Identity disclosure: does a released row point to a real person?

It does if it is a copy, which the distance to the closest record (DCR) and the repeats of unique records
show, or if a partial synthesis leaves enough of the row real to match it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geosynth.audit.context import Context
from geosynth.audit.groups import Combinations
from geosynth.audit.risk.neighbours import APART, WITHIN, Scale
from geosynth.audit.statistics import QUANTILES, Ranks, quick_tree, some_records
from geosynth.errors import InputError
from geosynth.randomness import some_rows
from geosynth.records import LOCATION, Array, Records

# So many records of each side are measured.
CLOSEST_SAMPLE = 20_000
SURE = 3.5  # standard errors
# A near copy is within this share of `close` and of `similar`.
NEAR_COPY = 0.25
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
class ClosestRecords:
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


def closest_records(
    real: Records, made: Records, outsiders: Records | None, size: float, rng: np.random.Generator
) -> ClosestRecords | None:
    """Compare `made` with `outsiders`, or without them with each real record's distance to the rest.

    A mark's whole range of ranks counts as a tenth of `size`, the side of the study area.
    """
    others = real if outsiders is None else outsiders
    sides = real, some_records(made, CLOSEST_SAMPLE, rng), some_records(others, CLOSEST_SAMPLE, rng)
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
    return ClosestRecords(name, table, _nearness(synthetic, reference), with_marks, any_group)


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
    released = quick_tree(real.xy).query(some_records(made, CLOSEST_SAMPLE, rng).xy)[0]
    between = quick_tree(people.xy).query(some_records(people, CLOSEST_SAMPLE, rng).xy, k=[2])[0][:, 0]
    sides = released, np.where(np.isfinite(between), between, np.nan)
    return PlainDistances(
        *(float(metres) for side in sides for metres in np.quantile(side, [0.5, 0.05]).round(2))
    )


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

    first, second = others(some_rows(len(real), 5 * CLOSEST_SAMPLE, rng))
    unique = np.isinf(first).mean() * len(real)
    if not unique:
        return Uniques(0, 0.0, 0.0, False)
    # Good and Turing's argument: a fresh record repeats a unique as often as a real record has one
    # such twin and no other neighbour.
    twins = int(((first <= NEAR_COPY) & np.isinf(second)).sum())
    per_twin = size / len(first) / unique
    made = some_records(made, 5 * CLOSEST_SAMPLE, rng)
    distance, nearest = tree.query(scale(made), p=np.inf, distance_upper_bound=NEAR_COPY * WITHIN)
    hits = int(np.isinf(others(nearest[np.isfinite(distance)])[0]).sum())
    per_hit = size / len(made) / unique
    reproduced, chance = hits * per_hit, twins * per_twin
    noise = SURE * np.sqrt(2 * (twins + 2) * per_twin**2 + hits * per_hit**2)
    flagged = reproduced > max(2 * chance, chance + max(noise, 0.02))
    return Uniques(round(unique), float(reproduced), float(chance), bool(flagged))


# Re-identification in a partial synthesis, where each released row stands for one real person.

# The records that are looked for, and those of all replicates whose spatial k-anonymity is counted.
TARGETS = 50_000
DISPLACED = 20_000
# k is counted up to this.
MOST_ADDRESSES = 100


@dataclass(frozen=True)
class MatchRates:
    """What an intruder gains who knows a person's real place and marks, and that they are in the file.

    They take the rows that agree on all that was kept, and of these the nearest on what was synthesised.

    Attributes
    ----------
    expected_rate : float
        The share of people matched to their own row, with ties broken at random. A mean over replicates,
        like the next two.
    true_rate : float
        The share whose single best row is their own.
    false_rate : float
        Of the single best rows, the share that are someone else's.
    ever_rate : float
        The share with a true match in at least one replicate.
    kept_rate : float
        The expected rate from the kept columns alone, which no synthesis can lower.
    k_median, k_below_5, k_below_20 : float
        Spatial k-anonymity: the addresses no farther from a released point than the real one is, counted
        up to 100. The median, and the shares under 5 and 20. NaN without an address pool.
    """

    expected_rate: float
    true_rate: float
    false_rate: float
    ever_rate: float
    kept_rate: float
    k_median: float
    k_below_5: float
    k_below_20: float


@dataclass(frozen=True)
class Attempt:
    """One replicate: for each target, whether their row is among the best, and how many those are."""

    right: Array
    ties: Array
    anonymity: Array


class Intruder:
    """Matches a sample of the real records against one replicate after another."""

    def __init__(self, real: Records, scale: Scale, context: Context, rng: np.random.Generator) -> None:
        kept = context.kept or ()
        self._real, self._scale, self._place = real, scale, LOCATION in kept
        self._codes = np.array([name in kept for name in context.categorical], bool)
        self._values = np.array([name in kept for name in context.numeric], bool)
        # Enough for every level, and for as many labels again that the real records lack.
        self._bits = (2 * max(map(len, context.categorical.values()), default=0)).bit_length()
        self._keys = Combinations.of_values(self._kept(real))
        self._targets = some_rows(len(real), TARGETS, rng)
        self._wanted = self._features(real.take(self._targets), self._keys.number[self._targets])
        self._pool = None if context.pool is None else quick_tree(context.pool)
        self._displaced = DISPLACED // (1 if context.pairing is None else len(context.pairing)) + 1

    def _kept(self, records: Records) -> Array:
        place = records.xy[:, : 2 * self._place]
        return np.column_stack([place, records.codes[:, self._codes], records.values[:, self._values]])

    def _features(self, records: Records, key: Array) -> Array:
        scaled = self._scale(records)
        # A synthesised label is spread over a few axes, so that any two labels are far apart.
        labels = [(code[:, None] >> np.arange(self._bits)) & 1 for code in records.codes[:, ~self._codes].T]
        place, values = scaled[:, : 0 if self._place else 2], scaled[:, 3:][:, ~self._values]
        return np.column_stack([key * APART, place, values, *(4.0 * bits for bits in labels)])

    def attempt(self, replicate: Records, pairing: Array, rng: np.random.Generator) -> Attempt:
        if len(pairing) != len(replicate):
            raise InputError("A partial synthesis needs one real record for each released row.")
        # Kept columns are read from the real record, where no rounding in a file can have changed them.
        features = self._features(replicate, self._keys.number[pairing])
        distinct = Combinations.of_values(features)
        points = np.empty((len(distinct), features.shape[1]))
        points[distinct.number] = features
        distance, nearest = quick_tree(points).query(
            self._wanted, k=range(1, 9), distance_upper_bound=APART / 2
        )
        best = np.isfinite(distance) & (distance <= distance[:, :1] + 1e-9)
        own = np.full(len(self._real), -1)
        own[pairing] = distinct.number
        right = (best & (nearest == own[self._targets, None])).any(axis=1)
        ties = (np.append(distinct.sizes, 0)[nearest] * best).sum(axis=1)
        return Attempt(right, ties, self._anonymity(replicate, pairing, rng))

    def _anonymity(self, replicate: Records, pairing: Array, rng: np.random.Generator) -> Array:
        if self._pool is None:
            return np.zeros(0)
        rows = some_rows(len(replicate), self._displaced, rng)
        moved = np.hypot(*(replicate.xy[rows] - self._real.xy[pairing[rows]]).T)
        distances = self._pool.query(replicate.xy[rows], k=MOST_ADDRESSES)[0]
        return np.maximum((distances <= moved[:, None] + 1e-3).sum(axis=1), 1)

    def summary(self, attempts: Sequence[Attempt]) -> MatchRates:
        right, ties = np.array([a.right for a in attempts]), np.array([a.ties for a in attempts])
        single, k = ties == 1, np.concatenate([a.anonymity for a in attempts])
        rates = (
            (right / np.maximum(ties, 1)).mean(),
            (right & single).mean(),
            (~right & single).sum() / single.sum() if single.any() else np.nan,
            (right & single).any(axis=0).mean(),
            len(self._keys) / len(self._real),
        )
        anonymity = (np.median(k), (k < 5).mean(), (k < 20).mean()) if len(k) else (np.nan,) * 3
        return MatchRates(*map(float, (*rates, *anonymity)))

"""Do synthetic records lie nearer to real ones than other real people do?"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geosynth.audit.boxes import WITHIN
from geosynth.audit.groups import Combinations
from geosynth.audit.marks import QUANTILES
from geosynth.audit.neighbours import Scale
from geosynth.audit.pairs import quick_tree
from geosynth.audit.sampling import some_records, some_rows
from geosynth.records import Array, Records

SAMPLE = 50_000
SURE = 3.5  # standard errors
TIGHT = 0.25


@dataclass(frozen=True)
class Closest:
    """Distances to the closest real record of the same group.

    Attributes
    ----------
    reference : str
        Whose distances are the yardstick: "hold-out" records, or the "other real" records.
    quantiles : DataFrame
        level, synthetic, reference: percentiles in metres.
    nearer : float
        The chance that a synthetic record is nearer than a reference one: 0.5 is ideal, 1 a copy.
    very_near, very_near_reference : float
        The shares no farther than the nearest twentieth of the reference.
    flagged : bool
        `nearer` is over 0.6, or `very_near` is over twice its reference, by more than chance.
    """

    reference: str
    quantiles: pd.DataFrame
    nearer: float
    very_near: float
    very_near_reference: float
    flagged: bool


def closest_records(
    real: Records, made: Records, outsiders: Records | None, rng: np.random.Generator
) -> Closest | None:
    """Compare `made` with `outsiders`, or without them with each real record's distance to the rest."""
    groups = Combinations(real.codes)
    sides = (
        some_records(made, SAMPLE, rng),
        some_records(real if outsiders is None else outsiders, SAMPLE, rng),
    )
    rows = [groups.rows(groups.find(side.codes)) for side in sides]
    distances = [np.full(len(side), np.inf) for side in sides]
    for own, theirs, others in zip(groups.rows(groups.number), *rows, strict=True):
        tree = quick_tree(real.xy[own])
        distances[0][theirs] = tree.query(sides[0].xy[theirs])[0]
        distances[1][others] = tree.query(sides[1].xy[others], k=[2 if outsiders is None else 1])[0][:, 0]
    # To the millimetre, so that a trip through another CRS does not break the ties at shared addresses.
    synthetic, reference = (np.sort(found[np.isfinite(found)].round(3)) for found in distances)
    if not (len(synthetic) and len(reference)):
        return None
    below = synthetic.searchsorted(reference, "left") + synthetic.searchsorted(reference, "right")
    nearer = float(below.mean() / (2 * len(synthetic)))
    near, expected = (
        float((side <= reference[len(reference) // 20]).mean()) for side in (synthetic, reference)
    )
    # Real neighbours come in mutual pairs, which doubles the variance.
    noise = SURE * np.sqrt(2 / len(reference) + 1 / len(synthetic))
    flagged = nearer > max(0.6, 0.5 + noise / np.sqrt(12)) or near > max(2 * expected, expected + noise / 2)
    percentiles = {
        "synthetic": np.quantile(synthetic, QUANTILES),
        "reference": np.quantile(reference, QUANTILES),
    }
    table = pd.DataFrame({"level": QUANTILES, **percentiles})
    return Closest(
        "other real" if outsiders is None else "hold-out", table, nearer, near, expected, bool(flagged)
    )


@dataclass(frozen=True)
class Uniques:
    """Real records with no other that is close and similar, and how often a replicate repeats one.

    Attributes
    ----------
    records : int
        How many are unique.
    reproduced : float
        Synthetic records in one replicate, per unique record, that are within a quarter of `close` and of
        `similar` of it. A copy scores 1.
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
    """`made` is a sample pooled over replicates that hold `size` records each."""
    points = scale(real)
    tree = KDTree(points, balanced_tree=False)

    def others(rows: Array) -> Array:
        return tree.query(points[rows], k=[2, 3], p=np.inf, distance_upper_bound=WITHIN)[0].T

    first, second = others(some_rows(len(real), 2 * SAMPLE, rng))
    unique = np.isinf(first).mean() * len(real)
    if not unique:
        return Uniques(0, 0.0, 0.0, False)
    # Good and Turing's argument: a fresh record repeats a unique as often as a real record has one
    # such twin and no other neighbour.
    twins = int(((first <= TIGHT) & np.isinf(second)).sum())
    per_twin = size / len(first) / unique
    made = some_records(made, 2 * SAMPLE, rng)
    distance, nearest = tree.query(scale(made), p=np.inf, distance_upper_bound=TIGHT * WITHIN)
    hits = int(np.isinf(others(nearest[np.isfinite(distance)])[0]).sum())
    per_hit = size / len(made) / unique
    reproduced, chance = hits * per_hit, twins * per_twin
    noise = SURE * np.sqrt(2 * (twins + 2) * per_twin**2 + hits * per_hit**2)
    flagged = reproduced > max(2 * chance, chance + max(noise, 0.02))
    return Uniques(round(unique), float(reproduced), float(chance), bool(flagged))

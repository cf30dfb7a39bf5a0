"""Without `--person`, each row counts as a person. Warn when the rows look like repeats of the same people.

A shared place alone says little, since crashes repeat at a junction and deaths in a block of flats.
"""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geosynth import seeds
from geosynth.audit.combinations import Combinations
from geosynth.errors import Note, counted
from geosynth.records import Array
from geosynth.space.area import distinct

# Repeats are common if rows at one place share a mark in so many more cases than neighbours do: a number, a
# share of all rows, and a share of the rows that repeat a place.
FEWEST_REPEATS, SHARE_OF_ROWS, SHARE_OF_SHARED = 10, 0.02, 0.35
# So many rows at one place are a pile.
PILE_ROWS = 5
# The chance that independent rows give a pile that is alike in every mark.
FALSE_ALARM = 0.001
# A pile is lonely if it is further from other places than this share of them are. That counts only in a file
# in which under the second share of the rows repeat a place.
LONELY_QUANTILE, SELDOM_SHARED = 0.9, 0.1
# So many people at one place may be a geocoder's fallback.
FALLBACK_PILE = 10


def warn_of_repeats(xy: Array, marks: list[Array]) -> list[Note]:
    """`marks` are the codes or values of each, but for times, in which one person's rows differ."""
    places = Combinations.of_values(xy)
    if not 1 < len(places) < len(xy):
        return []
    # By place and then by lot, so that the input's order does not count.
    order = seeds.fixed().permutation(np.lexsort([*marks, *xy.T]))
    order = order[np.argsort(places.number[order], kind="stable")]
    place, table = places.number[order], np.column_stack([np.zeros(len(xy)), *marks])[order]
    first = np.searchsorted(place, np.arange(len(places)))
    ranks = [2, min(PILE_ROWS + 1, len(places))]
    distance, nearest = KDTree(xy[order[first]], balanced_tree=False).query(xy[order[first]], ranks)
    if _common(table, place, first[nearest[:, 0]]):
        sign = "rows at the same place have the same marks far more often than neighbours do"
    elif _alike_pile(table, place, first) or _lonely_pile(places.sizes, distance[:, 1]):
        sign = f"{PILE_ROWS} or more rows at one place are alike in every mark, or far from all others"
    else:
        return []
    text = (
        f"Some rows look like repeats of the same people: {sign}. Each row counts as a person, so the "
        "release may show such a person's home. Name a patient, household or address id in --person."
    )
    return [Note(text, warning=True)]


def warn_of_piles(xy: Array) -> list[Note]:
    counts = distinct(xy)[1]
    piles = counts[counts >= FALLBACK_PILE]
    if not len(piles):
        return []
    text = (
        f"{piles.sum():,} records are at just {counted(len(piles), 'place')}, with up to {piles.max():,} "
        "at the same coordinates. If such a place is only a geocoder's fallback, remove its records."
    )
    return [Note(text, warning=True)]


def _common(table: Array, place: Array, neighbour: Array) -> bool:
    """Rows are sorted by place. `neighbour` holds, for each place, a row at the nearest other one."""
    later = 1 + np.flatnonzero(np.diff(place) == 0)
    codes = np.column_stack([pd.factorize(column, use_na_sentinel=False)[0] for column in table.T])
    at_home, next_door = (
        (codes[later] == codes[rows]).sum(axis=0) for rows in (later - 1, neighbour[place[later]])
    )
    least = max(FEWEST_REPEATS, SHARE_OF_ROWS * len(place), SHARE_OF_SHARED * len(later))
    return bool((at_home - next_door >= least).any())


def _alike_pile(table: Array, place: Array, first: Array) -> bool:
    profiles, sizes = Combinations.of_values(table), np.bincount(place)
    profile = profiles.number[first]
    alike = np.bincount(place, profiles.number == profile[place]) == sizes
    chance = (profiles.sizes[profile] / len(place)) ** (sizes - 1.0)
    return bool((alike & (sizes >= PILE_ROWS) & (chance * (sizes > 1).sum() < FALSE_ALARM)).any())


def _lonely_pile(sizes: Array, loneliness: Array) -> bool:
    lonely = (sizes >= PILE_ROWS) & (loneliness > np.quantile(loneliness, LONELY_QUANTILE))
    return bool(lonely.any() and (sizes[~lonely] - 1).sum() < SELDOM_SHARED * sizes.sum())

"""People, not rows: someone with many rows weighs no more in a fit than someone with one.

A fit sees at most one row of each person, so every other guard counts people. The release should still look
like the rows. So the groups get their shares of the rows back, and within a group, the kinds of people who
have few rows are thinned.
"""

import numpy as np
import pandas as pd

from geosynth import randomness
from geosynth.audit.groups import Combinations
from geosynth.audit.statistics import Ranks, nearest
from geosynth.errors import Note, counted
from geosynth.geo.area import distinct
from geosynth.protection.thresholds import CROWD, OWN_EFFECTS
from geosynth.records import Array, Records

# Fewer people than this are not thinned, and nobody's chance of being fitted is less than that.
FEWEST_THINNED, LEAST_CHANCE = 200, 0.2
# Those whose expected rows are over this quantile are all fitted.
SURE_QUANTILE = 0.9
# The expected rows follow the regression only as far as its F statistic is over this. Chance gives about one.
LEAST_F = 2
# With `--linked`, this share of the units that have later rows give all of them to the fit.
WHOLE_UNITS = 0.95
# The cosines of each rank in that regression, and the most labels.
COSINES, MOST_LABELS = 3, 50


def rows_to_fit(records: Records, group: Array, rng: np.random.Generator) -> Array:
    """At most one row of each person, which together are distributed within each group much as all rows are.

    A person's row is drawn by lot. It is kept with a chance in proportion to the rows that such people have.
    """
    chosen = records.one_row_each(rng)
    if len(chosen) == len(records) or len(chosen) < FEWEST_THINNED:
        return chosen
    rows = _capped(np.bincount(records.person_number))
    relative = rows / pd.Series(rows).groupby(group[chosen]).transform("mean").to_numpy()
    expected = _smoothed(relative, _predictors(records.take(chosen), group[chosen]))
    chance = np.maximum(expected / np.quantile(expected, SURE_QUANTILE), LEAST_CHANCE)
    return chosen[rng.random(len(chosen)) < chance]


def rows_by_group(records: Records, group: Array, groups: int) -> Array:
    """(groups,): whole numbers that add up to the rows, in proportion to each group's capped rows.

    Nobody counts for more rows than several others have too, in the file or in any one group.
    """
    person = records.person_number
    rows = np.bincount(person)
    weight = pd.Series((_capped(rows) / rows)[person]).groupby([group, person]).sum()
    totals = weight.groupby(level=0).agg(lambda own: _capped(own.to_numpy()).sum())
    edges = totals.reindex(range(groups), fill_value=0).to_numpy().cumsum() / totals.sum() * len(records)
    return np.diff(np.rint(edges), prepend=0).astype(int)


def most_rows_fitted(rows: Array) -> int:
    """With `--linked`, the most later rows that one unit gives to the fit, given how many each has."""
    rows = rows[rows > 0]
    return int(np.quantile(_capped(rows), WHOLE_UNITS, method="lower"))


def _capped(rows: Array) -> Array:
    """Each person's rows, up to those of the CROWD-th busiest person. Among fewer people, up to one."""
    return np.minimum(rows, np.sort(rows)[-CROWD] if len(rows) >= CROWD else 1)


def _predictors(people: Records, group: Array) -> Array:
    """(people, predictors): a broad map, curves of the numbers, and common labels, less each group's mean."""
    numbers = np.column_stack([people.xy, people.values])
    ranks = Ranks(numbers)(numbers).T
    x, y, *curves = np.nan_to_num(np.cos(np.pi * ranks[:, None] * np.arange(COSINES + 1)[:, None]))
    labels = [
        codes == level
        for codes in people.codes.T
        for level in np.flatnonzero(np.bincount(codes) >= OWN_EFFECTS)
    ]
    columns = [*(across * up for across in x for up in y), *(one for own in curves for one in own)]
    table = pd.DataFrame(np.transpose([*columns, *labels[:MOST_LABELS]]))
    return (table - table.groupby(group).transform("mean")).to_numpy()


def _smoothed(relative: Array, predictors: Array) -> Array:
    """The least-squares fit of values around one, shrunk to one unless it explains more than chance would."""
    slopes, _, rank, _ = np.linalg.lstsq(predictors, relative - 1, rcond=1e-9)
    fit = predictors @ slopes
    by_chance = rank * np.sum((relative - 1 - fit) ** 2) / max(len(fit) - rank, 1)
    return 1 + fit * max(1 - LEAST_F * by_chance / max(fit @ fit, 1e-12), 0)


# Without `--person`, each row counts as a person. Warn when the rows look like repeats of the same people.
#
# A shared place alone says little, since crashes repeat at a junction and deaths in a block of flats.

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
    order = randomness.fixed().permutation(np.lexsort([*marks, *xy.T]))
    order = order[np.argsort(places.number[order], kind="stable")]
    place, table = places.number[order], np.column_stack([np.zeros(len(xy)), *marks])[order]
    first = np.searchsorted(place, np.arange(len(places)))
    homes = xy[order[first]]
    distance, neighbour = nearest(homes, homes, [2, min(PILE_ROWS + 1, len(places))])
    if _common(table, place, first[neighbour[:, 0]]):
        sign = "rows at the same place have the same marks far more often than neighbours do"
    elif _alike_pile(table, place, first) or _lonely_pile(places.sizes, distance[:, 1]):
        sign = f"{PILE_ROWS} or more rows at one place are alike in every mark, or far from all others"
    else:
        return []
    text = (
        f"Some rows look like repeats of the same people: {sign}. Each row counts as a person, so the "
        "release may show such a person's home. Name a patient, household or address id in --person, "
        "or in --linked to release such rows together."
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

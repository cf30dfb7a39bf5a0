"""People, not rows: someone with many rows weighs no more in a fit than someone with one.

A fit sees at most one row of each person, so every other guard counts people. The release should still look
like the rows. So the groups get their shares of the rows back, and within a group, the kinds of people who
have few rows are thinned.
"""

import numpy as np
import pandas as pd

from geosynth.audit.utility.distributions import Ranks
from geosynth.protection.bins import CROWD
from geosynth.protection.small_groups import OWN_EFFECTS
from geosynth.records import Array, Records

# Fewer people than this are not thinned, and nobody's chance of being fitted is less than that.
FEWEST_THINNED, LEAST_CHANCE = 200, 0.2
# Those whose expected rows are over this quantile are all fitted.
SURE_QUANTILE = 0.9
# The expected rows follow the regression only as far as its F statistic is over this. Chance gives about one.
LEAST_F = 2
# The cosines of each rank in that regression, and the most labels.
COSINES, MOST_LABELS = 3, 50


def people_by_level(codes: Array, person: Array | None, levels: int) -> Array:
    """(levels,): how many people have a row with each code."""
    if person is not None:
        codes = pd.DataFrame({"code": codes, "person": person}).drop_duplicates().code.to_numpy()
    return np.bincount(codes, minlength=levels)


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

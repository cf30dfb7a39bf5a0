"""The small statistics that several measures share: samples, ranks, bands and nearest neighbours."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geosynth.randomness import some_rows
from geosynth.records import Array, Records

QUANTILES = np.arange(1, 100) / 100
# Standard errors in half of a 95% interval.
NORMAL_95 = 1.96
# In many dimensions an exact search is slow, so a neighbour may be this share further than the true one.
# Beyond so many, the nearest are all about as far, and a looser search tells as much.
SLACK, MANY_DIMENSIONS, WIDE_SLACK = 0.5, 8, 2.0


def some_records(records: Records, most: int, rng: np.random.Generator) -> Records:
    return records if len(records) <= most else records.take(some_rows(len(records), most, rng))


def one_per_person(records: Records, rng: np.random.Generator) -> Records:
    """A random one of each person's rows."""
    return records if records.person is None else records.take(records.one_row_each(rng))


def some_people(records: Records, most: int, rng: np.random.Generator) -> Array:
    """All rows of people drawn at random: about `most` rows, in order."""
    person = records.person_number
    people = int(person.max()) + 1
    return np.flatnonzero(np.isin(person, some_rows(people, max(most * people // len(records), 1), rng)))


def hashed(table: Array) -> Array:
    """(columns, rows): a hash of each cell. Missing equals missing."""
    table = np.nan_to_num(table.T, nan=np.inf) + 0.0
    # Numbers that have been through a file agree in all but their last bits.
    bits = (table.view(np.uint64) + np.uint64(2**11)) >> np.uint64(12)
    salted = bits + np.arange(len(table), dtype=np.uint64)[:, None] * np.uint64(2**52)
    return pd.util.hash_array(salted.ravel()).reshape(table.shape)


def column_of(records: Records, column: int) -> Array:
    """One mark, by its place among the categorical marks and then the numeric ones."""
    categorical = records.codes.shape[1]
    return records.codes[:, column] if column < categorical else records.values[:, column - categorical]


def share(part: Array, whole: Array) -> Array:
    """A ratio that is NaN where there is nothing to divide by."""
    return np.divide(part, whole, out=np.full(np.broadcast(part, whole).shape, np.nan), where=whole > 0)


def rounded(number: float, figures: int) -> float:
    """To so many significant figures."""
    return float(f"{number:.{figures}g}")


def column_quantiles(table: Array, levels: Sequence[float]) -> Array:
    """`np.nanquantile(table, levels, axis=0)`, without its loop over columns. All-NaN columns give NaN."""
    result = np.empty((len(levels), table.shape[1]))
    width = max(2_000_000 // len(table), 1)
    for start in range(0, table.shape[1], width):
        ordered = np.sort(table[:, start : start + width], axis=0)
        place = np.outer(levels, np.maximum((~np.isnan(ordered)).sum(axis=0) - 1, 0))
        below, above = (np.take_along_axis(ordered, f(place).astype(int), 0) for f in (np.floor, np.ceil))
        result[:, start : start + width] = below + (above - below) * (place % 1)
    return result


def mean_and_band(table: Array) -> Array:
    """The mean and the pointwise 95% band over replicates (rows), skipping NaN."""
    counted = (~np.isnan(table)).sum(axis=0)
    return np.vstack([share(np.nansum(table, axis=0), counted), column_quantiles(table, [0.025, 0.975])])


class Ranks:
    """Maps each numeric mark to its rank, from 0 to 1, among reference values."""

    def __init__(self, reference: Array) -> None:
        self._tables = []
        for column in reference.T:
            distinct, counts = np.unique(column[np.isfinite(column)], return_counts=True)
            middles = (counts.cumsum() - counts / 2) / max(counts.sum(), 1)
            self._tables.append((distinct, middles) if len(distinct) else (np.zeros(1), np.zeros(1)))

    def __call__(self, values: Array) -> Array:
        ranks = np.empty(values.shape)
        for mark, table in enumerate(self._tables):
            ranks[:, mark] = np.interp(values[:, mark], *table)
        return np.where(np.isfinite(values), ranks, np.nan)

    def filled(self, values: Array) -> Array:
        """Ranks, with a missing value as far from every known one as the least is from the greatest."""
        return np.nan_to_num(self(values), nan=-1.0)


def quick_tree(points: Array) -> KDTree:
    """A tree for few queries, where building it is most of the cost."""
    return KDTree(points, 24, balanced_tree=False, compact_nodes=False)


def nearest(
    points: Array, targets: Array, count: int | list[int], roughly: bool = False, within: float = np.inf
) -> tuple[Array, Array]:
    """(targets, ranks): the distances to the `count` nearest `points`, and their rows. A list picks ranks."""
    tree, slack = quick_tree(points), roughly * (WIDE_SLACK if points.shape[1] > MANY_DIMENSIONS else SLACK)
    # In a tree's order, one search finds in the processor's cache what the last one read.
    order = tree.indices if targets is points else quick_tree(targets).indices
    ranks = count if isinstance(count, list) else range(1, count + 1)
    distances, rows = tree.query(targets[order], ranks, slack, distance_upper_bound=within)
    back = np.argsort(order)
    return distances[back], rows[back]

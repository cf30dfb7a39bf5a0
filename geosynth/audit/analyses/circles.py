"""The circles that a scan statistic tries, each around a record and out to one of its neighbours."""

from itertools import chain, pairwise

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from geosynth.audit.analyses.signals import Circle, DataSet, Excess
from geosynth.records import Array

# Each size of circle, in records, is about this many times the one before.
GROWTH = 1.3
LARGEST_SHARE = 0.25
# Records at one place go in together, which can make a circle larger than was meant.
LARGEST_SHARE_WITH_TIES = 0.5
# Metres added to a radius, so that rounding leaves no record on the rim outside.
RIM = 0.01
# A large circle's radius is found among thinned records, as that of about so many. Its size is then rough.
COUNTED_NEIGHBOURS = 16


class Circles:
    """Circles of `smallest` records or more, in order of size.

    Those of each size hold about `rows` records between them, so the cost is linear in the records.

    Attributes
    ----------
    members : (circles, records) sparse array of ones
    sizes, centres, radii : arrays
    """

    def __init__(self, data: DataSet, smallest: int, rows: int) -> None:
        xy = data.records.xy
        tree, places = KDTree(xy), _distinct_rows(xy)
        centres, radii = [], []
        for size in _sizes(smallest, max(LARGEST_SHARE * len(xy), smallest)):
            centres.append(data.rng.permutation(places)[: max(rows // size, 1)])
            every = max(size // COUNTED_NEIGHBOURS, 1)
            thinned = tree if every == 1 else KDTree(data.rng.permutation(xy)[::every])
            radii.append(thinned.query(centres[-1], k=[size // every])[0][:, 0] + RIM)
        # A circle that ties have made as large as the next size would be there twice.
        distinct = _distinct_rows(np.column_stack([np.concatenate(centres), np.concatenate(radii)]))
        inside = tree.query_ball_point(distinct[:, :2], distinct[:, 2], return_sorted=False)
        sizes = np.array([len(own) for own in inside])
        order = np.argsort(sizes, kind="stable")[: (sizes <= LARGEST_SHARE_WITH_TIES * len(xy)).sum()]
        self.sizes, self.centres, self.radii = sizes[order], distinct[order, :2], distinct[order, 2]
        columns = np.fromiter(chain.from_iterable(inside[order]), np.int32)
        first_columns = np.append(0, self.sizes.cumsum())
        ones = np.ones(len(columns), np.int16)
        self.members = sparse.csr_array((ones, columns, first_columns), shape=(len(order), len(xy)))

    def __len__(self) -> int:
        return len(self.sizes)

    def circle(self, index: int) -> Circle:
        x, y = self.centres[index]
        return Circle(float(x), float(y), float(self.radii[index]))

    def apart_from(self, circle: Circle) -> Array:
        return circle.distances(self.centres) > circle.radius + self.radii

    def within(self, circle: Circle) -> Array:
        return circle.distances(self.centres) + self.radii <= circle.radius

    def most_by_size(self, counts: Array) -> tuple[Array, Array]:
        """The distinct sizes, and for each the largest count in each column of `counts`."""
        sizes, first = np.unique(self.sizes, return_index=True)
        runs = pairwise([*first, len(self)])
        return sizes, np.array([counts[start:end].max(axis=0) for start, end in runs], float)


def _distinct_rows(table: Array) -> Array:
    """As `np.unique(table, axis=0)`, which is several times slower."""
    ordered = table[np.lexsort(table.T[::-1])]
    return ordered[np.append(True, np.diff(ordered, axis=0).any(axis=1))]


def _sizes(smallest: int, largest: float) -> list[int]:
    sizes = [smallest]
    while (size := max(int(sizes[-1] * GROWTH), sizes[-1] + 1)) <= largest:
        sizes.append(size)
    return sizes


def excess_in(circle: Circle, share: float, data: DataSet, cases: Array, around: Circle | None) -> Excess:
    """The cases in a cluster, against the rest of the map or of the circle `around` it.

    The circle is widened until it holds the `share` of the records that it had where it was found. A scan
    of this data set would do so too, and so a cluster is not lost for having moved a few metres.
    """
    xy = data.records.xy
    distances, rank = circle.distances(xy), max(round(share * len(xy)), 1) - 1
    inside = distances <= max(circle.radius, np.partition(distances, rank)[rank])
    outside = ~inside if around is None else ~inside & (around.distances(xy) <= around.radius)
    return Excess.of(cases, np.ones(len(xy)), inside, outside)

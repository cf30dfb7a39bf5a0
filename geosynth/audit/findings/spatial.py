"""Analyses of where a label's records lie among the rest: its map, its clustering and its clusters."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, pairwise

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geosynth.audit.findings.base import (
    SIGNIFICANCE,
    Circle,
    DataSet,
    Excess,
    Finding,
    Label,
    Variables,
    bernoulli_ratio,
    monte_carlo,
    over_scales,
    z_score,
)
from geosynth.audit.statistics import nearest
from geosynth.errors import counted
from geosynth.randomness import some_rows
from geosynth.records import Array

# The relative-risk map, by an adaptive kernel, and Kelsall and Diggle's test of flatness.

CELLS = 400
# The kernel's standard deviation reaches this many records, times the root of their number.
BANDWIDTH = 1.0
# A map's effect is the risk where it is highest over that where it is lowest. These are the records' shares.
HIGHEST, LOWEST = 0.25, 0.5
# A map is a finding only if that effect, too, is so many standard errors from none.
LEAST_Z = 2


class KernelMap:
    """Smooths over the cells around random records, so that it is finest where the records are."""

    def __init__(self, xy: Array, rng: np.random.Generator) -> None:
        centres = np.unique(xy[some_rows(len(xy), CELLS, rng)], axis=0)
        self._tree = KDTree(centres)
        reach = KDTree(xy).query(centres, k=[int(np.ceil(BANDWIDTH * np.sqrt(len(xy))))])[0]
        self.kernel: Array = np.exp(-0.5 * (cdist(centres, centres) / np.maximum(reach, 1)) ** 2)

    def cells(self, xy: Array) -> Array:
        return self._tree.query(xy)[1]

    def smoothed(self, cells: Array, weights: Array | None = None) -> Array:
        """The kernel-weighted count at each cell, given each record's cell."""
        return self.kernel @ np.bincount(cells, weights, len(self.kernel))


def label_maps(data: DataSet, variables: Variables) -> Iterator[list[Finding]]:
    return (map_test(data, label) for label in variables.distinct(data))


def _kernel_map(data: DataSet) -> KernelMap:
    return KernelMap(data.records.xy, data.rng)


def _cells(data: DataSet, surface: KernelMap) -> Array:
    return surface.cells(data.records.xy)


def map_test(data: DataSet, label: Label) -> list[Finding]:
    surface = data.cached(_kernel_map)
    cell, cases = data.cached(_cells, surface), label.cases(data)
    near_cases, near = surface.smoothed(cell, cases), surface.smoothed(cell)
    low_cut, high_cut = np.quantile((near_cases / near)[cell], [LOWEST, 1 - HIGHEST])

    def parts(other: DataSet) -> tuple[Array, Array]:
        at = other.cached(_cells, surface)
        # A record that drew the map is placed by the map without it. Otherwise the map's noise would count
        # as a finding, and no other sample could keep it.
        around, among = (
            (near_cases[at] - cases, near[at] - 1) if other is data else (near_cases[at], near[at])
        )
        return around > high_cut * among, around <= low_cut * among

    def measure(other: DataSet) -> Excess:
        return Excess.of(label.cases(other), np.ones(len(other)), *parts(other))

    high, low = parts(data)
    z = z_score(
        float(bernoulli_ratio(cases[high].sum(), high.sum(), cases[high | low].sum(), (high | low).sum()))
    )
    if z < LEAST_Z or measure(data).effect <= 0:
        return []
    p = _flatness(surface, cell, label.shuffled(data))
    # Each record both draws the map and is placed by it, which doubles the effect's variance.
    return [Finding(label.name, "its top quarter against its lower half", p, z / np.sqrt(2), measure)]


def _flatness(surface: KernelMap, cell: Array, cases: Array) -> float:
    """The p-value of the map's variance over the records. `cases` are as they are, and then shuffled."""
    records, cells = len(cell), len(surface.kernel)
    members = sparse.csr_array((np.ones(records, np.int16), (cell, np.arange(records))), (cells, records))
    shares = surface.kernel @ (members @ cases) / surface.smoothed(cell)[:, None]
    variance = np.bincount(cell, minlength=cells) @ (shares - cases[:, 0].mean()) ** 2
    # The variance is skewed, and its logarithm near normal.
    logs = np.log(np.maximum(variance, np.finfo(float).eps))
    z = np.maximum(logs - logs[1:].mean(), 0) / max(logs[1:].std(), np.finfo(float).eps)
    return monte_carlo(z[0] ** 2 / 2, z[1:] ** 2 / 2)


# Cuzick and Edwards's test: do a label's records lie nearer each other than the rest do?

# The numbers of nearest neighbours that are tried. Each is a finding of its own, since a release may keep
# the clustering at one scale and lose it at another.
NEIGHBOURS = (3, 15)
# Metres by which records are moved, so that ties between neighbours fall by lot and not by the file's order.
TIE_BREAK = 1e-3


def label_clustering(data: DataSet, variables: Variables) -> Iterator[list[Finding]]:
    scales = [k for k in NEIGHBOURS if 2 * k < len(data)]
    for label in variables.distinct(data):
        cases = label.shuffled(data)
        pairs = np.array([(cases * (data.cached(_graph, k) @ cases)).sum(axis=0) for k in scales])
        z, p = over_scales(pairs, np.array([case_pairs(label, k, data).expected for k in scales]))
        yield [
            Finding(label.name, f"among the {k} nearest records", p[at], z[at], partial(case_pairs, label, k))
            for at, k in enumerate(scales)
        ]


def case_pairs(label: Label, k: int, data: DataSet) -> Excess:
    """Cuzick and Edwards's T: over all cases, the cases among their `k` nearest records."""
    cases, neighbours = label.cases(data), data.cached(_nearest)[:, :k]
    count = int(cases.sum())
    expected = neighbours.shape[1] * count * (count - 1) / max(len(data) - 1, 1)
    return Excess(float(cases[neighbours[cases]].sum()), expected)


def _nearest(data: DataSet) -> Array:
    xy = data.records.xy + data.rng.normal(0, TIE_BREAK, data.records.xy.shape)
    return nearest(xy, xy, min(max(NEIGHBOURS) + 1, len(xy)))[1][:, 1:]


def _graph(data: DataSet, k: int) -> sparse.csr_array:
    columns = data.cached(_nearest)[:, :k].ravel()
    first_columns = np.arange(0, len(columns) + 1, k)
    return sparse.csr_array((np.ones(len(columns), np.int16), columns, first_columns), (len(data), len(data)))


# The circles that a scan statistic tries, each around a record and out to one of its neighbours.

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
        tree, places = KDTree(xy), np.unique(xy, axis=0)
        centres, radii = [], []
        for size in _sizes(smallest, max(LARGEST_SHARE * len(xy), smallest)):
            centres.append(data.rng.permutation(places)[: max(rows // size, 1)])
            every = max(size // COUNTED_NEIGHBOURS, 1)
            thinned = tree if every == 1 else KDTree(data.rng.permutation(xy)[::every])
            radii.append(thinned.query(centres[-1], k=[size // every])[0][:, 0] + RIM)
        # A circle that ties have made as large as the next size would be there twice.
        distinct = np.unique(np.column_stack([np.concatenate(centres), np.concatenate(radii)]), axis=0)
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


# Each label's most likely clusters: Kulldorff's spatial scan statistic, with the Bernoulli model.

SMALLEST_CLUSTER = 3
MOST_CLUSTERS = 3
# The circles of one size cover each record so many times, or in a small file hold so many records in all.
COVERINGS, FEWEST_ROWS = 5, 20_000
# What a scan finds by chance depends only on the number of cases. So from this many, labels whose numbers are
# within this ratio can share their shuffles.
MANY_CASES, ALIKE = 500, 1.2


def label_clusters(data: DataSet, variables: Variables) -> Iterator[list[Finding]]:
    labels = [label for label in variables.labels if label.testable(data)]
    if labels and len(circles := Circles(data, SMALLEST_CLUSTER, max(COVERINGS * len(data), FEWEST_ROWS))):
        by_chance: dict[int, Array] = {}
        for label in labels:
            cases = int(label.cases(data).sum())
            alike = cases if cases < MANY_CASES else -int(np.log(cases) / np.log(ALIKE))
            if alike not in by_chance:
                by_chance[alike] = _shuffled_ratios(data, label, circles)
            yield list(_clusters(data, label, circles, by_chance[alike]))


def excess_ratios(cases: Array, sizes: Array, all_cases: Array, all_records: Array) -> Array:
    """The log likelihood ratio of each window that has more than its share of cases, and zero elsewhere."""
    ratios = bernoulli_ratio(cases, sizes, all_cases, all_records)
    return np.where(cases * all_records > sizes * all_cases, ratios, 0)


def _shuffled_ratios(data: DataSet, label: Label, circles: Circles) -> Array:
    """That of the likeliest cluster in each shuffle."""
    sizes, most = circles.most_by_size((circles.members @ label.shuffled(data))[:, 1:])
    return excess_ratios(most, sizes[:, None], label.cases(data).sum(), np.array(len(data))).max(axis=0)


def _clusters(data: DataSet, label: Label, circles: Circles, shuffled: Array) -> Iterator[Finding]:
    """The likeliest clusters that do not overlap, and in each the likeliest core.

    A broad excess outscores any small cluster in it, and it is the small ones that a release loses.
    """
    cases = (circles.members @ label.cases(data).astype(np.int16)).astype(float)
    totals = label.cases(data).sum(), np.array(len(data))

    def finding(index: int, ratio: float, around: Circle | None) -> Finding:
        circle, size = circles.circle(index), int(circles.sizes[index])

        def measure(other: DataSet) -> Excess:
            return excess_in(circle, size / len(data), other, label.cases(other), around)

        where = f"a circle of {counted(size, 'record')}" + ", in a wider cluster" * (around is not None)
        return Finding(label.name, where, monte_carlo(ratio, shuffled), z_score(ratio), measure, circle)

    ratios = excess_ratios(cases, circles.sizes, *totals)
    for _ in range(MOST_CLUSTERS):
        best = int(ratios.argmax())
        if (cluster := finding(best, ratios[best], None)).p >= SIGNIFICANCE:
            return
        yield cluster
        around = circles.circle(best)
        if len(inner := np.flatnonzero(circles.within(around))):
            cores = excess_ratios(cases[inner], circles.sizes[inner], cases[best], circles.sizes[best])
            yield finding(inner[cores.argmax()], cores.max(), around)
        ratios = ratios * circles.apart_from(around)

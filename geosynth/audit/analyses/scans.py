"""Each label's most likely clusters: Kulldorff's spatial scan statistic, with the Bernoulli model."""

from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from geosynth.audit.analyses.signals import (
    ALONE,
    Circle,
    DataSet,
    Excess,
    Signal,
    Signals,
    bernoulli_ratio,
    monte_carlo,
    z_score,
)
from geosynth.audit.analyses.subjects import EVERYONE, FEWEST_CASES, Label, Subjects
from geosynth.audit.time_axes import TimeAxis
from geosynth.errors import counted
from geosynth.records import Array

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


# Each label's most likely clusters: Kulldorff's spatial scan statistic, with the Bernoulli model.

SMALLEST_CLUSTER = 3
MOST_CLUSTERS = 3
# The circles of one size cover each record so many times, or in a small file hold so many records in all.
COVERINGS, FEWEST_ROWS = 5, 20_000


def label_clusters(data: DataSet, subjects: Subjects) -> Iterator[Signals]:
    labels = [label for label in subjects.labels if label.testable(data)]
    if labels and len(circles := Circles(data, SMALLEST_CLUSTER, max(COVERINGS * len(data), FEWEST_ROWS))):
        for label in labels:
            yield list(_clusters(data, label, circles))


def excess_ratios(cases: Array, sizes: Array, all_cases: Array, all_records: Array) -> Array:
    """The log likelihood ratio of each window that has more than its share of cases, and zero elsewhere."""
    ratios = bernoulli_ratio(cases, sizes, all_cases, all_records)
    return np.where(cases * all_records > sizes * all_cases, ratios, 0)


def _clusters(data: DataSet, label: Label, circles: Circles) -> Iterator[Signal]:
    """The likeliest clusters that do not overlap, and in each the likeliest core.

    A broad excess outscores any small cluster in it, and it is the small ones that a release loses.
    """
    counts, totals = circles.members @ label.shuffled(data), (label.cases(data).sum(), np.array(len(data)))
    sizes, most = circles.most_by_size(counts[:, 1:])
    shuffled = excess_ratios(most, sizes[:, None], *totals).max(axis=0)
    cases = counts[:, 0].astype(float)

    def signal(index: int, ratio: float, around: Circle | None) -> Signal:
        circle, size = circles.circle(index), int(circles.sizes[index])

        def measure(other: DataSet) -> Excess:
            return excess_in(circle, size / len(data), other, label.cases(other), around)

        where = f"a circle of {counted(size, 'record')}" + ", in a wider cluster" * (around is not None)
        return Signal(label.name, where, monte_carlo(ratio, shuffled), z_score(ratio), measure, circle)

    ratios = excess_ratios(cases, circles.sizes, *totals)
    for _ in range(MOST_CLUSTERS):
        best = int(ratios.argmax())
        if (cluster := signal(best, ratios[best], None)).p >= ALONE:
            return
        yield cluster
        around = circles.circle(best)
        if len(inner := np.flatnonzero(circles.within(around))):
            cores = excess_ratios(cases[inner], circles.sizes[inner], cases[best], circles.sizes[best])
            yield signal(inner[cores.argmax()], cores.max(), around)
        ratios = ratios * circles.apart_from(around)


# Clusters in space and time: circles that hold more than their share of some days' records.

SMALLEST_CIRCLE, COVERINGS_IN_TIME = 10, 2
MOST_STEPS = 200
# The lengths of a cluster, in steps of the calendar. None is over half of it.
LENGTHS = (1, 2, 4, 8, 16)
# A window is scored only if its count is so many standard deviations high, which every finding's is.
WORTH_SCORING = 2


def space_time_clusters(data: DataSet, subjects: Subjects) -> Iterator[Signals]:
    """As in Kulldorff's space-time permutation scan, neither a busy place nor a busy time is a cluster."""
    if (axis := subjects.calendar) is None:
        return
    dated = _dated(data, axis)
    if len(dated) > SMALLEST_CIRCLE and len(
        circles := Circles(dated, SMALLEST_CIRCLE, COVERINGS_IN_TIME * len(dated))
    ):
        yield list(_clusters_in_time(dated, axis, circles))


def _dated(data: DataSet, axis: TimeAxis) -> DataSet:
    return DataSet(data.records.take(axis.ticks(data.records) >= 0), data.rng)


def _clusters_in_time(data: DataSet, axis: TimeAxis, circles: Circles) -> Iterator[Signal]:
    steps = axis.coarse_steps(MOST_STEPS)
    (ratios, circle, first, end), tries = _score(circles, steps[axis.ticks(data.records)], steps[-1] + 1)
    for _ in range(MOST_CLUSTERS):
        if not ratios.any():
            return
        best = int(ratios.argmax())
        ticks = (first[best] <= steps) & (steps < end[best])
        yield _signal(data, axis, circles, circle[best], ticks, z_score(ratios[best]), tries)
        elsewhere = circles.apart_from(circles.circle(circle[best]))[circle]
        ratios = ratios * (elsewhere | (end <= first[best]) | (first >= end[best]))


def _score(circles: Circles, step: Array, steps: int) -> tuple[list[Array], int]:
    """The log likelihood ratio, circle, first step and end of each promising window, and the count of all."""
    records = len(step)
    by_step = sparse.csr_array(
        (np.ones(records, np.int32), (np.arange(records), step + 1)), (records, steps + 1)
    )
    running, running_all = (circles.members @ by_step).toarray().cumsum(axis=1), by_step.sum(axis=0).cumsum()
    scored, tries = [], 0
    for length in (length for length in LENGTHS if 2 * length <= steps):
        cases, totals = (
            running[:, length:] - running[:, :-length],
            running_all[length:] - running_all[:-length],
        )
        expected = np.outer(circles.sizes, totals / records)
        high = (cases >= FEWEST_CASES) & (cases > expected + WORTH_SCORING * np.sqrt(expected))
        circle, first = np.nonzero(high)
        ratios = excess_ratios(cases[high], circles.sizes[circle], totals[first], np.array(records))
        scored.append((ratios, circle, first, first + length))
        tries += cases.size
    return [np.concatenate(column) for column in zip(*scored, strict=True)], tries


def _signal(
    data: DataSet, axis: TimeAxis, circles: Circles, index: int, ticks: Array, z: float, tries: int
) -> Signal:
    circle, size = circles.circle(index), int(circles.sizes[index])

    def measure(other: DataSet) -> Excess:
        if not len(dated := other.once(_dated, axis)):
            return Excess(0, 0)
        return excess_in(circle, size / len(data), dated, ticks[axis.ticks(dated.records)], None)

    from scipy.stats import hypergeom  # It is slow to load, and only records with a date need it.

    # Few records are expected in such a window, so the normal tail would be too thin.
    during = ticks[axis.ticks(data.records)]
    p = tries * hypergeom.sf(measure(data).observed - 1, len(data), during.sum(), size)
    where = f"a circle of {counted(size, 'record')}, {axis.dates(ticks)}"
    return Signal(f"{EVERYONE} by {axis.name}", where, float(p), z, measure, circle)

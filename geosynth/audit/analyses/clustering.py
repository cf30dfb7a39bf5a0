"""Whether a label's records lie nearer each other than the rest do: Cuzick and Edwards's test."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from geosynth import times
from geosynth.audit.analyses.signals import DataSet, Excess, Signal, Signals, over_scales, shuffles
from geosynth.audit.analyses.subjects import EVERYONE, Label, Subjects
from geosynth.audit.context import rounded
from geosynth.audit.pair_counts import nearest
from geosynth.audit.time_axes import DAY, TimeAxis
from geosynth.errors import counted
from geosynth.randomness import some_rows
from geosynth.records import Array

# The numbers of nearest neighbours that are tried. Each is a finding of its own, since a release may keep
# the clustering at one scale and lose it at another.
NEIGHBOURS = (3, 15)
# Metres by which records are moved, so that ties between neighbours fall by lot and not by the file's order.
TIE_BREAK = 1e-3


def label_clustering(data: DataSet, subjects: Subjects) -> Iterator[Signals]:
    scales = [k for k in NEIGHBOURS if 2 * k < len(data)]
    for label in subjects.distinct(data):
        cases = label.shuffled(data)
        pairs = np.array([(cases * (data.once(_graph, k) @ cases)).sum(axis=0) for k in scales])
        z, p = over_scales(pairs, np.array([case_pairs(label, k, data).expected for k in scales]))
        yield [
            Signal(label.name, f"among the {k} nearest records", p[at], z[at], partial(case_pairs, label, k))
            for at, k in enumerate(scales)
        ]


def case_pairs(label: Label, k: int, data: DataSet) -> Excess:
    """Cuzick and Edwards's T: over all cases, the cases among their `k` nearest records."""
    cases, neighbours = label.cases(data), data.once(_nearest)[:, :k]
    count = int(cases.sum())
    expected = neighbours.shape[1] * count * (count - 1) / max(len(data) - 1, 1)
    return Excess(float(cases[neighbours[cases]].sum()), expected)


def _nearest(data: DataSet) -> Array:
    xy = data.records.xy + data.rng.normal(0, TIE_BREAK, data.records.xy.shape)
    return nearest(xy, xy, min(max(NEIGHBOURS) + 1, len(xy)))[1][:, 1:]


def _graph(data: DataSet, k: int) -> sparse.csr_array:
    columns = data.once(_nearest)[:, :k].ravel()
    first_columns = np.arange(0, len(columns) + 1, k)
    return sparse.csr_array((np.ones(len(columns), np.int16), columns, first_columns), (len(data), len(data)))


# Knox's test: are records that are close in space also close in time?

# Close in space is as far as gives a record so many neighbours on average.
KNOX_NEIGHBOURS = (1, 4, 16)
# Close in time is each of these many days that is at most this share of the whole span.
LAGS, LONGEST_LAG = (1, 7, 30, 90, 365), 0.1
FEWEST_RECORDS = 20
# The distances are judged from so many records.
MEASURED = 2000
# Where records pile up, they are thinned until they have no more close pairs than this.
MOST_PAIRS = 500_000


class ClosePairs:
    """The pairs of dated records that are at most `reach` metres apart.

    Attributes
    ----------
    seconds : array
        Each record's time.
    pairs : (pairs, 2) int array
    distances : array
    """

    def __init__(self, data: DataSet, axis: TimeAxis, reach: float) -> None:
        dated = data.records.take(axis.ticks(data.records) >= 0)
        tree = KDTree(dated.xy)
        if len(dated) and (count := tree.count_neighbors(tree, reach) / 2) > MOST_PAIRS:
            kept = int(len(dated) * np.sqrt(MOST_PAIRS / count))
            dated = dated.take(some_rows(len(dated), kept, data.rng))
            tree = KDTree(dated.xy)
        self.data = DataSet(dated, data.rng)
        self.seconds: Array = times.seconds(axis.days(dated))
        self.pairs: Array = tree.query_pairs(reach, output_type="ndarray")
        self.distances: Array = np.hypot(*(dated.xy[self.pairs[:, 0]] - dated.xy[self.pairs[:, 1]]).T)

    def gaps(self, order: Array | slice = slice(None)) -> Array:
        """The days between the two of each pair, with the times dealt out in this order."""
        seconds = self.seconds[order]
        return np.abs(seconds[self.pairs[:, 0]] - seconds[self.pairs[:, 1]]) / times.SECONDS_PER_DAY

    def knox(self, metres: float, days: float) -> Excess:
        """The pairs that are close in both, and how many would be if place and time were unrelated."""
        ordered, near, records = np.sort(self.seconds), self.distances <= metres, len(self.seconds)
        later = ordered.searchsorted(ordered + days * times.SECONDS_PER_DAY, "right") - np.arange(records) - 1
        share_soon = later.sum() / max(records * (records - 1) / 2, 1)
        return Excess(float((near & (self.gaps() <= days)).sum()), float(near.sum() * share_soon))


def space_time_clustering(data: DataSet, subjects: Subjects) -> Iterator[Signals]:
    if (axis := subjects.calendar) is None:
        return
    xy = data.records.xy[axis.ticks(data.records) >= 0]
    if len(xy) < FEWEST_RECORDS:
        return
    distances, lags = _distances(xy, data.rng), _lags(axis)
    scales, close = list(product(distances, lags)), data.once(ClosePairs, axis, distances[-1])
    counts = _shuffled_counts(close, distances, lags)
    z, p = over_scales(counts, np.array([close.knox(*scale).expected for scale in scales]))

    def measure(metres: float, days: float, other: DataSet) -> Excess:
        return other.once(ClosePairs, axis, distances[-1]).knox(metres, days)

    signals, subject = [], f"{EVERYONE} by {axis.name}"
    for at, (metres, days) in enumerate(scales):
        soon = counted(days, "day") if days or axis.unit == DAY else "one period"
        where = f"within {metres:,.0f} m and {soon}"
        signals.append(Signal(subject, where, p[at], z[at], partial(measure, metres, days)))
    yield signals


def _distances(xy: Array, rng: np.random.Generator) -> list[float]:
    shares = [k / len(xy) for k in KNOX_NEIGHBOURS if 4 * k <= len(xy)]
    found = np.quantile(pdist(xy[some_rows(len(xy), MEASURED, rng)]), shares)
    return sorted({rounded(max(metres, 1), 2) for metres in found})


def _lags(axis: TimeAxis) -> list[int]:
    """A lag of zero, the same day or period, is for periods and for spans too short for any other."""
    lags = [days for days in LAGS if days <= LONGEST_LAG * axis.span]
    if axis.unit == DAY:
        return lags or [0]
    return [0, *(days for days in lags if days >= 2 * axis.unit)]


def _shuffled_counts(close: ClosePairs, distances: list[float], lags: list[int]) -> Array:
    """(scales, 1 + shuffles): Knox's statistic at each distance and lag, as it is and then shuffled."""
    ring, shape = np.searchsorted(distances, close.distances), (len(distances) + 1, len(lags) + 1)
    counts = []
    for order in shuffles(close.data).T:
        cell = ring * shape[1] + np.searchsorted(lags, close.gaps(order))
        table = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape)
        counts.append(table.cumsum(axis=0).cumsum(axis=1)[:-1, :-1].ravel())
    return np.transpose(counts)

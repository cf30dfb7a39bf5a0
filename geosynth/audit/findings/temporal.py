"""Analyses of time: the records as a series, and place and time together."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from geosynth import times
from geosynth.audit.findings.base import (
    EVERYONE,
    FEWEST_CASES,
    DataSet,
    Excess,
    Finding,
    Label,
    RateTable,
    Variables,
    ends,
    high_values,
    over_scales,
    runs,
    shuffles,
    z_score,
)
from geosynth.audit.findings.spatial import MOST_CLUSTERS, Circles, excess_in, excess_ratios, map_test
from geosynth.audit.statistics import rounded, share
from geosynth.audit.time_axes import DAY, HOURS, MONTHS, WEEK, WEEKDAYS, YEAR, TimeAxis
from geosynth.errors import counted
from geosynth.randomness import some_rows
from geosynth.records import Array

# Trend, season, weekday, hour and outbreaks: of the number of records, and of each label's share.

TREND_STEPS = 24
# A season needs every month, and nearly a year will do.
SEASON_DAYS = 350
# With fewer steps than this, their dispersion cannot be judged.
DISPERSION_STEPS = 10
# An outbreak is a run of steps whose rate is this many times that of the flank before it and the one after.
OUTBREAK_LENGTHS, FLANK, OUTBREAK_RATIO = (1, 2, 4), 8, 1.5
MOST_OUTBREAKS = 3
# Outbreaks are looked for by week, or in a shorter series than this by day.
DAILY_SPAN = 120


def trends(data: DataSet, variables: Variables) -> Iterator[list[Finding]]:
    for axis in variables.time_axes:
        if len(axis.starts) > 1:
            steps = axis.coarse_steps(TREND_STEPS)
            describe = partial(_dates, axis, steps)
            yield from _by_date(data, variables, axis, steps, runs(steps[-1] + 1), describe)


def seasons(data: DataSet, variables: Variables) -> Iterator[list[Finding]]:
    for axis in variables.time_axes:
        if axis.unit < YEAR and axis.span >= SEASON_DAYS:
            months, windows = times.month(axis.starts).astype(int), runs(len(MONTHS), cyclic=True)
            yield from _by_date(data, variables, axis, months, windows, partial(_named, MONTHS))


def weekdays(data: DataSet, variables: Variables) -> Iterator[list[Finding]]:
    for axis in variables.time_axes:
        if axis.unit == DAY and axis.span >= 2 * WEEK:
            days, windows = times.weekday(axis.starts).astype(int), runs(WEEK, cyclic=True)
            yield from _by_date(data, variables, axis, days, windows, partial(_named, WEEKDAYS), daily=True)


def hours(data: DataSet, variables: Variables) -> Iterator[list[Finding]]:
    windows = runs(HOURS, cyclic=True)
    for axis in (one for one in variables.time_axes if one.clock):
        for label in None, *variables.distinct(data):
            dispersion = _dispersion(data, axis, label, daily=True) if axis.dated else 1.0
            count = partial(_count_by_hour, axis, label)
            table = RateTable(_subject(axis, label), count, _clock, label is None, dispersion)
            yield list(table.strongest(data, windows, detail=True))


def outbreaks(data: DataSet, variables: Variables) -> Iterator[list[Finding]]:
    if (axis := variables.calendar) is None or axis.unit == YEAR:
        return
    steps = axis.steps(WEEK if axis.span > DAILY_SPAN else DAY)
    if steps[-1] >= FLANK:
        for label in None, *variables.distinct(data):
            count, describe = partial(_count, axis, label, steps, 0), partial(_dates, axis, steps)
            yield list(_outbreaks(data, RateTable(_subject(axis, label), count, describe, label is None)))


def _subject(axis: TimeAxis, label: Label | None) -> str:
    return f"{label.name if label else EVERYONE} by {axis.name}"


def _dates(axis: TimeAxis, steps: Array, inside: Array) -> str:
    return axis.dates(inside[steps])


def _named(names: tuple[str, ...], inside: Array) -> str:
    return " to ".join(dict.fromkeys(names[end] for end in ends(inside)))


def _clock(inside: Array) -> str:
    first, last = ends(inside)
    return f"{first:02}:00 to {last:02}:59"


def _by_date(
    data: DataSet,
    variables: Variables,
    axis: TimeAxis,
    classes: Array,
    windows: Array,
    describe: Callable[[Array], str],
    daily: bool = False,
) -> Iterator[list[Finding]]:
    """A test of all records and one of each label, with the ticks put in these `classes`."""
    for label in None, *variables.distinct(data):
        count = partial(_count, axis, label, classes, windows.shape[1])
        dispersion = _dispersion(data, axis, label, daily)
        table = RateTable(_subject(axis, label), count, describe, label is None, dispersion)
        yield list(table.strongest(data, windows, detail=True))


def _count(
    axis: TimeAxis, label: Label | None, classes: Array, at_least: int, data: DataSet
) -> tuple[Array, Array]:
    """By class: a label's records and all records, or without a label all records and the days."""
    cases, records = data.cached(_count_by_tick, axis, label)
    return np.bincount(classes, cases, at_least), np.bincount(classes, records, at_least)


def _count_by_tick(data: DataSet, axis: TimeAxis, label: Label | None) -> tuple[Array, Array]:
    return _tally(data, data.cached(_ticks, axis), label, np.diff(axis.edges))


def _ticks(data: DataSet, axis: TimeAxis) -> Array:
    return axis.ticks(data.records)


def _count_by_hour(axis: TimeAxis, label: Label | None, data: DataSet) -> tuple[Array, Array]:
    return _tally(data, axis.hours(data.records), label, np.ones(HOURS))


def _tally(data: DataSet, classes: Array, label: Label | None, lengths: Array) -> tuple[Array, Array]:
    def count(weights: Array) -> Array:
        return np.bincount(classes + 1, weights, len(lengths) + 1)[1:]

    records = count(np.ones(len(data)))
    return (count(label.cases(data)), records) if label else (records, lengths)


def _dispersion(data: DataSet, axis: TimeAxis, label: Label | None, daily: bool) -> float:
    """The quasi-Poisson scale of the counts by day or by week, so that bursts do not pass for a cycle.

    It is judged from second differences a week apart, which a trend, a season and the weekday leave alone.
    """
    cases, records = _count(axis, label, axis.steps(DAY if daily else WEEK), 0, data)
    lag, rate = WEEK if daily else 1, cases.sum() / max(records.sum(), 1)
    variance = rate * records * (1 - rate if label else 1)
    if len(cases) < 2 * lag + DISPERSION_STEPS or not variance.any():
        return 1.0
    before, now, after = slice(None, -2 * lag), slice(lag, -lag), slice(2 * lag, None)
    residual = cases - rate * records
    bends = residual[before] - 2 * residual[now] + residual[after]
    return max(float((bends**2).sum() / (variance[before] + 4 * variance[now] + variance[after]).sum()), 1.0)


def _outbreaks(data: DataSet, table: RateTable) -> Iterator[Finding]:
    """The strongest runs that stand above both flanks, each measured against the higher flank."""
    cases, records = data.cached(table.count)
    step = np.arange(len(cases))
    first = np.concatenate([step[: len(step) - length + 1] for length in OUTBREAK_LENGTHS])
    end = np.concatenate([step[length - 1 :] + 1 for length in OUTBREAK_LENGTHS])
    running = np.pad(np.cumsum([cases, records], axis=1), [(0, 0), (1, 0)])

    def totals(start: Array, stop: Array) -> Array:
        return running[:, stop.clip(0, len(step))] - running[:, start.clip(0, len(step))]

    def rate(counts: Array) -> Array:
        """A stretch that is off the calendar, or empty, is never the higher."""
        return np.nan_to_num(share(counts[0], counts[1]), nan=-1)

    after_is_higher = rate(totals(end, end + FLANK)) > rate(totals(first - FLANK, first))
    flank_start = np.where(after_is_higher, end, first - FLANK)
    own, flank = totals(first, end), totals(flank_start, flank_start + FLANK)
    high = (own[0] >= FEWEST_CASES) & (rate(own) >= OUTBREAK_RATIO * rate(flank))
    ratios = np.where(high, table.ratios(*own, *(own + flank)), 0)
    for _ in range(MOST_OUTBREAKS):
        if not ratios.any():
            return
        best = int(ratios.argmax())
        inside = (first[best] <= step) & (step < end[best])
        outside = (flank_start[best] <= step) & (step < flank_start[best] + FLANK)
        yield table.finding(inside, outside, table.describe(inside), z_score(ratios[best]), len(first))
        ratios = ratios * ((end + FLANK <= first[best]) | (first >= end[best] + FLANK))


# Whether the map moves.


def moving_map(data: DataSet, variables: Variables) -> Iterator[list[Finding]]:
    """Whether the later half of the records lie elsewhere than the earlier half."""
    if (axis := variables.calendar) is not None:
        labels = high_values(f"later {axis.name}", axis.days, data.records, level=0.5)
        yield from (map_test(data, later) for later in labels if later.testable(data))


# Clusters in space and time: circles that hold more than their share of some days' records.

SMALLEST_CIRCLE, COVERINGS_IN_TIME = 10, 2
MOST_STEPS = 200
# The lengths of a cluster, in steps of the calendar. None is over half of it.
LENGTHS = (1, 2, 4, 8, 16)
# A window is scored only if its count is so many standard deviations high, which every finding's is.
WORTH_SCORING = 2


def space_time_clusters(data: DataSet, variables: Variables) -> Iterator[list[Finding]]:
    """As in Kulldorff's space-time permutation scan, neither a busy place nor a busy time is a cluster."""
    if (axis := variables.calendar) is None:
        return
    dated = _dated(data, axis)
    rows = COVERINGS_IN_TIME * len(dated)
    if len(dated) > SMALLEST_CIRCLE and len(circles := Circles(dated, SMALLEST_CIRCLE, rows)):
        yield list(_clusters_in_time(dated, axis, circles))


def _dated(data: DataSet, axis: TimeAxis) -> DataSet:
    return DataSet(data.records.take(axis.ticks(data.records) >= 0), data.rng)


def _clusters_in_time(data: DataSet, axis: TimeAxis, circles: Circles) -> Iterator[Finding]:
    steps = axis.coarse_steps(MOST_STEPS)
    step = steps[axis.ticks(data.records)]
    (ratios, circle, first, end), tries = _score_windows(circles, step, steps[-1] + 1)
    for _ in range(MOST_CLUSTERS):
        if not ratios.any():
            return
        best = int(ratios.argmax())
        ticks = (first[best] <= steps) & (steps < end[best])
        yield _cluster_in_time(data, axis, circles, circle[best], ticks, z_score(ratios[best]), tries)
        elsewhere = circles.apart_from(circles.circle(circle[best]))[circle]
        ratios = ratios * (elsewhere | (end <= first[best]) | (first >= end[best]))


def _score_windows(circles: Circles, step: Array, steps: int) -> tuple[list[Array], int]:
    """The log likelihood ratio, circle, first step and end of each promising window, and the count of all."""
    records = len(step)
    by_step = sparse.csr_array(
        (np.ones(records, np.int32), (np.arange(records), step + 1)), (records, steps + 1)
    )
    running, running_all = (circles.members @ by_step).toarray().cumsum(axis=1), by_step.sum(axis=0).cumsum()
    scored, tries = [], 0
    for length in (length for length in LENGTHS if 2 * length <= steps):
        cases = running[:, length:] - running[:, :-length]
        totals = running_all[length:] - running_all[:-length]
        expected = np.outer(circles.sizes, totals / records)
        high = (cases >= FEWEST_CASES) & (cases > expected + WORTH_SCORING * np.sqrt(expected))
        circle, first = np.nonzero(high)
        ratios = excess_ratios(cases[high], circles.sizes[circle], totals[first], np.array(records))
        scored.append((ratios, circle, first, first + length))
        tries += cases.size
    return [np.concatenate(column) for column in zip(*scored, strict=True)], tries


def _cluster_in_time(
    data: DataSet, axis: TimeAxis, circles: Circles, index: int, ticks: Array, z: float, tries: int
) -> Finding:
    circle, size = circles.circle(index), int(circles.sizes[index])

    def measure(other: DataSet) -> Excess:
        if not len(dated := other.cached(_dated, axis)):
            return Excess(0, 0)
        return excess_in(circle, size / len(data), dated, ticks[axis.ticks(dated.records)], None)

    from scipy.stats import hypergeom  # It is slow to load, and only records with a date need it.

    # Few records are expected in such a window, so the normal tail would be too thin.
    during = ticks[axis.ticks(data.records)]
    p = tries * hypergeom.sf(measure(data).observed - 1, len(data), during.sum(), size)
    where = f"a circle of {counted(size, 'record')}, {axis.dates(ticks)}"
    return Finding(f"{EVERYONE} by {axis.name}", where, float(p), z, measure, circle)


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
        dated = _dated(data, axis).records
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


def space_time_clustering(data: DataSet, variables: Variables) -> Iterator[list[Finding]]:
    if (axis := variables.calendar) is None:
        return
    xy = _dated(data, axis).records.xy
    if len(xy) < FEWEST_RECORDS:
        return
    distances, lags = _knox_distances(xy, data.rng), _lags(axis)
    scales, close = list(product(distances, lags)), data.cached(ClosePairs, axis, distances[-1])
    counts = _shuffled_counts(close, distances, lags)
    z, p = over_scales(counts, np.array([close.knox(*scale).expected for scale in scales]))

    def measure(metres: float, days: float, other: DataSet) -> Excess:
        return other.cached(ClosePairs, axis, distances[-1]).knox(metres, days)

    findings, subject = [], f"{EVERYONE} by {axis.name}"
    for at, (metres, days) in enumerate(scales):
        soon = counted(days, "day") if days or axis.unit == DAY else "one period"
        where = f"within {metres:,.0f} m and {soon}"
        findings.append(Finding(subject, where, p[at], z[at], partial(measure, metres, days)))
    yield findings


def _knox_distances(xy: Array, rng: np.random.Generator) -> list[float]:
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

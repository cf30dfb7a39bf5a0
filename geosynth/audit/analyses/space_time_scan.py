"""Clusters in space and time: circles that hold more than their share of some days' records."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from geosynth.audit.analyses.circles import Circles, excess_in
from geosynth.audit.analyses.signals import DataSet, Excess, Signal, Signals
from geosynth.audit.analyses.significance import z_score
from geosynth.audit.analyses.spatial_scan import MOST_CLUSTERS, excess_ratios
from geosynth.audit.analyses.subjects import EVERYONE, FEWEST_CASES, Subjects
from geosynth.audit.time_axes import TimeAxis
from geosynth.errors import counted
from geosynth.records import Array

SMALLEST_CIRCLE, COVERINGS = 10, 2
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
        circles := Circles(dated, SMALLEST_CIRCLE, COVERINGS * len(dated))
    ):
        yield list(_clusters(dated, axis, circles))


def _dated(data: DataSet, axis: TimeAxis) -> DataSet:
    return DataSet(data.records.take(axis.ticks(data.records) >= 0), data.rng)


def _clusters(data: DataSet, axis: TimeAxis, circles: Circles) -> Iterator[Signal]:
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

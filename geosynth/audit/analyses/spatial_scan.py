"""Each label's most likely clusters: Kulldorff's spatial scan statistic, with the Bernoulli model."""

from collections.abc import Iterator

import numpy as np

from geosynth.audit.analyses.circles import Circles, excess_in
from geosynth.audit.analyses.signals import Circle, DataSet, Excess, Signal, Signals
from geosynth.audit.analyses.significance import ALONE, bernoulli_ratio, monte_carlo, z_score
from geosynth.audit.analyses.subjects import Label, Subjects
from geosynth.errors import counted
from geosynth.records import Array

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

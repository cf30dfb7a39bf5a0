"""Whether a label's records lie nearer each other than the rest do: Cuzick and Edwards's test."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from geosynth.audit.analyses.signals import DataSet, Excess, Signal, Signals
from geosynth.audit.analyses.significance import over_scales
from geosynth.audit.analyses.subjects import Label, Subjects
from geosynth.audit.pair_counts import nearest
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

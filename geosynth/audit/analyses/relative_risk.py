"""Each label's relative-risk map, by an adaptive kernel, and Kelsall and Diggle's test of flatness."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geosynth.audit.analyses.signals import (
    DataSet,
    Excess,
    Signal,
    Signals,
    bernoulli_ratio,
    monte_carlo,
    z_score,
)
from geosynth.audit.analyses.subjects import Label, Subjects, high_values
from geosynth.randomness import some_rows
from geosynth.records import Array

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


def label_maps(data: DataSet, subjects: Subjects) -> Iterator[Signals]:
    return (_test(data, label) for label in subjects.distinct(data))


def moving_map(data: DataSet, subjects: Subjects) -> Iterator[Signals]:
    """Whether the later half of the records lie elsewhere than the earlier half."""
    if (axis := subjects.calendar) is not None:
        labels = high_values(f"later {axis.name}", axis.days, data.records, level=0.5)
        yield from (_test(data, later) for later in labels if later.testable(data))


def _kernel_map(data: DataSet) -> KernelMap:
    return KernelMap(data.records.xy, data.rng)


def _cells(data: DataSet, surface: KernelMap) -> Array:
    return surface.cells(data.records.xy)


def _test(data: DataSet, label: Label) -> Signals:
    surface = data.once(_kernel_map)
    cell, cases = data.once(_cells, surface), label.cases(data)
    near_cases, near = surface.smoothed(cell, cases), surface.smoothed(cell)
    low_cut, high_cut = np.quantile((near_cases / near)[cell], [LOWEST, 1 - HIGHEST])

    def parts(other: DataSet) -> tuple[Array, Array]:
        at = other.once(_cells, surface)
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
    return [Signal(label.name, "its top quarter against its lower half", p, z / np.sqrt(2), measure)]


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

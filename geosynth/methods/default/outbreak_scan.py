"""Discs and windows of time that hold far more records than a baseline explains.

It is the space-time scan of Kulldorff and others (2005), given each disc's records.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import xlogy

from geosynth.protection.small_groups import FEWEST_IN_HOT_SPOT
from geosynth.records import Array

# A disc holds so many nodes, and a window so many runs of days.
DISC_NODES = 1, 2, 4, 8, 16, 32, 64, 128, 256, 512
WINDOW_RUNS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64
# Discs and windows lie about this share of their size apart.
STRIDE = 0.25
# A lower log likelihood ratio is never of interest.
LEAST_EVIDENCE = 5


class Cylinder(NamedTuple):
    """`evidence` is a log likelihood ratio. `disc` marks nodes, and the runs go from `first` up to `stop`."""

    evidence: float
    label: tuple[int, int]
    disc: Array
    first: int
    stop: int


class CylinderScan:
    """The discs on a mesh, the last of which is all of it, and the windows among so many runs of days."""

    def __init__(self, node_xy: Array, runs: int) -> None:
        nodes, tree, members = len(node_xy), KDTree(node_xy), []
        for size in (size for size in DISC_NODES if size <= nodes / 2):
            covered = np.zeros(nodes, bool)
            for disc in tree.query(node_xy, range(1, size + 1))[1]:
                if not covered[disc[0]]:
                    covered[disc[: _stride(size)]] = True
                    members.append(disc)
        members.append(np.arange(nodes))
        ends, columns = np.cumsum([0, *map(len, members)]), np.concatenate(members)
        self._discs = sparse.csr_array(
            (np.ones(len(columns), np.float32), columns, ends), (len(members), nodes)
        )
        windows = [
            (first, first + length)
            for length in WINDOW_RUNS
            if length <= runs / 2
            for first in {*range(0, runs - length, _stride(length)), runs - length}
        ]
        self._first, self._stop = np.array(sorted(windows)).T

    def cylinders(
        self, label: tuple[int, int], to_nodes: sparse.csc_array, run: Array, shares: Array
    ) -> list[Cylinder]:
        """Each disc's best window, where it holds FEWEST_IN_HOT_SPOT more records than are expected.

        `to_nodes` is (nodes, records), `run` each record's own, and `shares` the baseline's (records, runs).
        """
        totals = self._discs @ (to_nodes @ np.ones(len(run), np.float32))
        discs, totals = self._discs[totals >= FEWEST_IN_HOT_SPOT], totals[totals >= FEWEST_IN_HOT_SPOT]
        dated = sparse.csr_array((np.ones(len(run), np.float32), run, np.arange(len(run) + 1)), shares.shape)
        seen, due = (
            discs @ np.cumsum(np.insert(by_run, 0, 0, axis=1), axis=1, dtype=np.float32)
            for by_run in ((to_nodes @ dated).toarray(), to_nodes @ shares)
        )
        surplus = (seen - due).T.copy()
        window, disc = np.nonzero(surplus[self._stop] - surplus[self._first] >= FEWEST_IN_HOT_SPOT)
        first, stop = self._first[window], self._stop[window]
        cases, expected = (np.maximum(own[disc, stop] - own[disc, first], 1e-3) for own in (seen, due))
        others = np.maximum(totals[disc] - cases, 0)
        evidence = xlogy(cases, cases / expected) + xlogy(others, others / (totals[disc] - expected))
        notable = np.flatnonzero(evidence > LEAST_EVIDENCE)
        notable = notable[np.argsort(-evidence[notable], kind="stable")]
        best = notable[np.unique(disc[notable], return_index=True)[1]]
        members = discs[disc[best]].toarray() > 0
        return [
            Cylinder(evidence[one], label, own, first[one], stop[one])
            for one, own in zip(best, members, strict=True)
        ]


def separate(cylinders: list[Cylinder]) -> list[Cylinder]:
    """The best, and in turn those that share no node and day with one that is taken."""
    taken: list[Cylinder] = []
    for one in sorted(cylinders, key=lambda one: -one.evidence):
        during = (other for other in taken if one.first < other.stop and other.first < one.stop)
        if not any((one.disc & other.disc).any() for other in during):
            taken.append(one)
    return taken


def _stride(size: int) -> int:
    return max(int(STRIDE * size), 1)

"""Well-evidenced local clusters of a label, found by a scan statistic.

A smooth field needs many parameters to draw one sharp cluster, and it spends as many where there is none. So
each cluster that is beyond doubt gets one parameter to itself.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import xlogy

from geosynth.protection.small_groups import FEWEST_IN_HOT_SPOT
from geosynth.records import Array

# The discs around each node hold so many nodes.
DISC_NODES = np.array([2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48, 64, 85])
# A disc is tested against the ring around it, which makes it so many times as large.
WITH_RING = 4
# At most about this share of the labels that have no cluster show one.
FALSE_ALARM = 0.05
# Discs are chosen by their evidence over this power of their size, or one large disc would take two clusters.
SIZE_POWER = 0.25


class Scan:
    """The discs on a mesh with these (nodes, 2) positions and (nodes,) counts of all `records`."""

    def __init__(self, node_xy: Array, records: Array) -> None:
        nodes = len(node_xy)
        self._sizes = DISC_NODES[nodes >= 2 * DISC_NODES]
        self._reaches = np.minimum(WITH_RING * self._sizes, nodes)
        self._nearest = KDTree(node_xy).query(node_xy, range(1, self._reaches.max(initial=1) + 1))[1]
        self._records = records[self._nearest].cumsum(axis=1)

    def hot_spots(self, cases: Array) -> Array:
        """(discs, nodes) indicators of separate discs, where the cases' share is surely raised."""
        nodes, within = len(cases), cases[self._nearest].cumsum(axis=1)
        # A likelihood ratio is over t with a chance of under 1 / t, and a node's discs are much alike.
        sure = self._evidence(within, self._reaches) > np.log(nodes / FALSE_ALARM)
        sure &= within[:, self._sizes - 1] >= FEWEST_IN_HOT_SPOT
        # Discs of all sizes are ranked against the same surroundings, the widest.
        merit = self._evidence(within, np.array([within.shape[1]])) / self._sizes**SIZE_POWER
        discs, taken = [], np.zeros(nodes, bool)
        for centre, size in np.argwhere(sure)[np.argsort(-merit[sure], kind="stable")]:
            disc = self._nearest[centre, : self._sizes[size]]
            if not taken[disc].any():
                taken[disc] = True
                discs.append(np.isin(np.arange(nodes), disc))
        return np.array(discs, np.float32).reshape(-1, nodes)

    def _evidence(self, within: Array, reaches: Array) -> Array:
        """(nodes, sizes): the log likelihood ratio for a higher share in a disc than in its ring.

        `within` is (nodes, ranks): the cases at each node's nearest nodes, summed up to that rank.
        """
        cases, records = within[:, self._sizes - 1], self._records[:, self._sizes - 1]
        all_cases, all_records = within[:, reaches - 1], self._records[:, reaches - 1]
        apart = _binomial(cases, records) + _binomial(all_cases - cases, all_records - records)
        return np.where(
            cases * all_records > all_cases * records, apart - _binomial(all_cases, all_records), 0
        )


def _binomial(cases: Array, records: Array) -> Array:
    """The log likelihood of a count at its own share."""
    others = np.maximum(records - cases, 0)
    return xlogy(cases, cases) + xlogy(others, others) - xlogy(records, records)

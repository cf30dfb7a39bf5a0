"""Streets as blocks that meet only at their ends."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from geosynth.records import Array

JUNCTION_DEGREE = 3
# A record within so many metres of a junction is at it.
AT_JUNCTION = 1.0


class OnNetwork(NamedTuple):
    """For each point, the nearest `block`, the metres `along` it from its start, and the `distance` to it."""

    block: Array
    along: Array
    distance: Array


@dataclass(frozen=True, eq=False)
class Network:
    """A *block* runs between two *nodes*: junctions, dead ends, or places where the road class changes.

    The network may be in several parts. Two blocks may join the same nodes, and a block may be a loop.

    Attributes
    ----------
    lines : (blocks,) array of shapely line strings
    nodes : (nodes, 2) array
    ends : (blocks, 2) int array
        The nodes at which each line starts and stops.
    road_class : (blocks,) int array
        Codes into `classes`, which holds one blank label if the streets came without any.
    """

    lines: Array
    nodes: Array
    ends: Array
    road_class: Array
    classes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def length(self) -> Array:
        return shapely.length(self.lines)

    @cached_property
    def degree(self) -> Array:
        """(nodes,): how many blocks end there."""
        return np.bincount(self.ends.ravel(), minlength=len(self.nodes))

    @cached_property
    def junctions(self) -> Array:
        """The nodes at which three or more blocks meet."""
        return np.flatnonzero(self.degree >= JUNCTION_DEGREE)

    def at_junction(self, xy: Array) -> Array:
        return np.isfinite(KDTree(self.nodes[self.junctions]).query(xy, distance_upper_bound=AT_JUNCTION)[0])

    def nearest(self, xy: Array) -> OnNetwork:
        points = shapely.points(xy)
        (_, block), distance = shapely.STRtree(self.lines).query_nearest(
            points, return_distance=True, all_matches=False
        )
        return OnNetwork(block, shapely.line_locate_point(self.lines[block], points), distance)

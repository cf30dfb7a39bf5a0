"""Streets as blocks that meet only at their ends, and distances along them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from geosynth.records import Array, chunks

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


# Steps on a graph.


def linked_sets(first: Array, second: Array, count: int) -> Array:
    """A label for each of `count` things, the same for all that a chain of the given pairs links."""
    pairs = (np.ones(len(first)), (first.astype(np.int32), second.astype(np.int32)))
    return connected_components(sparse.csr_array(pairs, (count, count)), directed=False)[1]


def first_of_each(label: Array, *ranks: Array) -> Array:
    """For each label in turn, its row of the lowest rank. Later ranks settle ties."""
    order = np.lexsort(ranks[::-1])
    return order[np.unique(label[order], return_index=True)[1]]


def lightest_edges(first: Array, second: Array, weight: Array, count: int) -> sparse.csr_array:
    """The (count, count) matrix of the least weight from `first` to `second`, which SciPy would add up."""
    kept = first_of_each(first * np.int64(count) + second, weight)
    # Up to 1.17.0, SciPy's graph routines take only 32-bit indices.
    pairs = first[kept].astype(np.int32), second[kept].astype(np.int32)
    return sparse.csr_array((weight[kept], pairs), (count, count))


# Shortest paths between places on a network, as far as a given reach.
#
# A path is never shorter than the straight line, so each search needs only the streets around its start. The
# cost therefore follows the places and the reach, and not the size of the network.

# Searches start together from so many places at most, within a square of so many times the reach.
BATCH, TILE = 512, 2
# A path so many metres over a radius is within it, or rounding would decide between places a block apart.
ROUNDING = 0.001


def count_neighbours(
    network: Network, places: OnNetwork, pattern: Array, centres: Array, radii: Sequence[float] | Array
) -> Array:
    """(centres, radii): how many other places of its own pattern are within each radius along the network.

    `pattern` numbers the data set of each of the `places`; counted together, they share their searches.
    `centres` are rows of `places`, and `radii` ascend.
    """
    limits = np.add(radii, ROUNDING)
    paths, counts = _Paths(network, places, limits[-1]), np.zeros((len(centres), len(limits)), int)
    for batch in _batches(paths.xy[centres], TILE * limits[-1]):
        starts = centres[batch]
        near, to_nodes, columns = paths.around(starts)
        for number in np.unique(pattern[starts]):
            own, others = pattern[starts] == number, pattern[near] == number
            metres = paths.between(starts[own], to_nodes[own], near[others], columns[others])
            counts[batch[own]] = [row.searchsorted(limits, "right") for row in np.sort(metres)]
    return counts - 1


class _Paths:
    def __init__(self, network: Network, places: OnNetwork, reach: float) -> None:
        block, along = places.block, places.along
        self.xy = shapely.get_coordinates(shapely.line_interpolate_point(network.lines[block], along))
        self._block, self._reach = block, reach
        first, second = np.concatenate([network.ends, network.ends[:, ::-1]]).T
        self._graph = lightest_edges(first, second, np.tile(network.length, 2), len(network.nodes))
        self._ends = network.ends[block]
        self._to_ends = np.column_stack([along, network.length[block] - along])
        self._node_tree, self._place_tree = KDTree(network.nodes), KDTree(self.xy)

    def around(self, starts: Array) -> tuple[Array, Array, Array]:
        """The places near the starts, the (starts, nodes) metres to nodes, and the columns of places' ends.

        Only the nodes near the starts have a column. One more stands for the rest, which are out of reach.
        """
        nodes, near = (self._in_reach(tree, starts) for tree in (self._node_tree, self._place_tree))
        column = np.full(self._node_tree.n, len(nodes))
        column[nodes] = np.arange(len(nodes))
        graph = self._graph[nodes][:, nodes]
        graph.resize(len(nodes) + 1, len(nodes) + 1)
        sources, row = np.unique(column[self._ends[starts]].ravel(), return_inverse=True)
        from_sources = dijkstra(graph, indices=sources, limit=self._reach)
        by_either_end = (from_sources[row[end::2]] + self._to_ends[starts, end, None] for end in (0, 1))
        return near, np.minimum(*by_either_end), column[self._ends[near]]

    def between(self, starts: Array, to_nodes: Array, stops: Array, columns: Array) -> Array:
        """(starts, stops): metres, which are exact within the reach."""
        by_either_end = (to_nodes.take(columns[:, end], axis=1) + self._to_ends[stops, end] for end in (0, 1))
        metres = np.minimum(*by_either_end)
        start, stop = np.divmod(np.flatnonzero(self._block[starts, None] == self._block[stops]), len(stops))
        direct = np.abs(self._to_ends[starts[start], 0] - self._to_ends[stops[stop], 0])
        metres[start, stop] = np.minimum(metres[start, stop], direct)
        return metres

    def _in_reach(self, tree: KDTree, starts: Array) -> Array:
        low, high = self.xy[starts].min(axis=0), self.xy[starts].max(axis=0)
        radius = np.hypot(*(high - low)) / 2 + self._reach
        return np.array(tree.query_ball_point((low + high) / 2, radius), int)


def _batches(xy: Array, side: float) -> Iterator[Array]:
    """The rows of `xy`, in small sets that each lie in a strip of one square."""
    tile = np.unique(xy // side @ np.array([1, 1j]), return_inverse=True)[1]
    order = np.lexsort([xy[:, 0], tile])
    for rows in np.split(order, np.flatnonzero(np.diff(tile[order])) + 1):
        yield from chunks(rows, BATCH)

"""Lines with a road class each, on their way to becoming the blocks of a network."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geosynth.records import Array


@dataclass(frozen=True, eq=False)
class Linework:
    """Line strings in metres, and the code of each one's road class."""

    lines: Array
    road_class: Array

    def __len__(self) -> int:
        return len(self.lines)

    def __add__(self, other: Self) -> "Linework":
        return Linework(np.append(self.lines, other.lines), np.append(self.road_class, other.road_class))

    def take(self, rows: Array) -> "Linework":
        return Linework(self.lines[rows], self.road_class[rows])

    @cached_property
    def length(self) -> Array:
        return shapely.length(self.lines)

    @property
    def nodes(self) -> Array:
        """(nodes, 2): the distinct ends of the lines, from west to east."""
        return self._graph[0]

    @property
    def ends(self) -> Array:
        """(lines, 2): each line's first and last node."""
        return self._graph[1]

    @cached_property
    def degree(self) -> Array:
        return np.bincount(self.ends.ravel(), minlength=len(self.nodes))

    def in_order(self) -> "Linework":
        """With a direction and an order that follow from their places alone."""
        first, last = self.ends.T
        backwards = first > last
        backwards[first == last] = ~shapely.is_ccw(self.lines[first == last])
        lines = self.lines.copy()
        lines[backwards] = shapely.reverse(lines[backwards])
        order = np.lexsort([*shapely.bounds(lines).T, self.ends.max(axis=1), self.ends.min(axis=1)])
        return Linework(lines[order], self.road_class[order])

    def with_ends(self, ends: Array) -> "Linework":
        """Each line drawn to other nodes."""
        moved = np.flatnonzero((ends != self.ends).any(axis=1))
        xy, tips = _vertices(self.lines[moved])
        xy[tips] = self.nodes[ends[moved]]
        lines = self.lines.copy()
        lines[moved] = shapely.set_coordinates(lines[moved], xy)
        return Linework(lines, self.road_class)

    def cut(self, piece: Array, along: Array) -> tuple["Linework", Array]:
        """With each given `piece` cut so many metres `along` it; and the positions of the cuts."""
        cuts = shapely.get_coordinates(shapely.line_interpolate_point(self.lines[piece], along))
        rows = np.unique(piece)
        xy, tips = _vertices(self.lines[rows])
        counts = tips[:, 1] - tips[:, 0] + 1
        metres = np.hypot(*np.diff(xy, axis=0, prepend=xy[:1]).T).cumsum()
        metres -= np.repeat(metres[tips[:, 0]], counts)
        metres[tips] = -np.inf, np.inf
        owner, metres = np.append(np.repeat(rows, counts), piece), np.append(metres, along)
        order = np.lexsort([metres, owner])
        # A cut is listed twice: it ends one line and begins the next.
        order = np.repeat(order, np.where(order >= len(xy), 2, 1))
        begins = np.isneginf(metres[order]) | (np.diff(order, prepend=-1) == 0)
        lines = shapely.linestrings(np.concatenate([xy, cuts])[order], indices=begins.cumsum() - 1)
        whole = self.take(np.delete(np.arange(len(self)), rows))
        return whole + Linework(lines, self.road_class[owner[order[begins]]]), cuts

    def joined(self) -> "Linework":
        """Pieces of one class that follow on with no junction between, made one."""
        node = self.ends.ravel()
        tips = np.flatnonzero(self.degree[node] == 2)
        facing = tips[np.argsort(node[tips], kind="stable")].reshape(-1, 2)
        first, second = facing.T // 2
        follows = (self.road_class[first] == self.road_class[second]) & (first != second)
        if not follows.any():
            return self
        run = linked_sets(first[follows], second[follows], len(self))
        alone = np.bincount(run)[run] == 1
        rows = np.flatnonzero(~alone)[np.argsort(run[~alone], kind="stable")]
        _, starts, number = np.unique(run[rows], return_index=True, return_inverse=True)
        lines = shapely.line_merge(shapely.multilinestrings(self.lines[rows], indices=number))
        # A run that closes on itself must still begin at the node where other streets meet it.
        stop = ~np.isin(self.ends[rows], node[facing[follows, 0]])
        for row in np.flatnonzero(stop.any(axis=1) & shapely.is_closed(lines)[number]):
            start = self.nodes[self.ends[rows[row], stop[row].argmax()]]
            lines[number[row]] = _starting_at(lines[number[row]], start)
        return self.take(alone) + Linework(lines, self.road_class[rows[starts]])

    @cached_property
    def _graph(self) -> tuple[Array, Array]:
        xy, tips = _vertices(self.lines)
        keys, node = np.unique(xy[tips] @ [1, 1j], return_inverse=True)
        return np.column_stack([keys.real, keys.imag]), node.reshape(-1, 2)


def linked_sets(first: Array, second: Array, count: int) -> Array:
    """A label for each of `count` things, the same for all that a chain of the given pairs links."""
    pairs = (np.ones(len(first)), (first.astype(np.int32), second.astype(np.int32)))
    return connected_components(sparse.csr_array(pairs, (count, count)), directed=False)[1]


def _vertices(lines: Array) -> tuple[Array, Array]:
    """All vertices, and the (lines, 2) rows of each line's first and last."""
    counts = shapely.get_num_coordinates(lines)
    stop = np.cumsum(counts)
    return shapely.get_coordinates(lines), np.column_stack([stop - counts, stop - 1])


def _starting_at(ring: shapely.LineString, start: Array) -> shapely.LineString:
    xy = shapely.get_coordinates(ring)[:-1]
    xy = np.roll(xy, -int((xy == start).all(axis=1).argmax()), axis=0)
    return shapely.LineString([*xy, xy[0]])

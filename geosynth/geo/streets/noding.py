"""From lines as they were drawn to a network.

Street files cross without sharing a vertex, stop just short of a side street or just beyond it, repeat a
line for each direction, and cut one block into many rows. Lines that cross are joined, even at a bridge:
few files say which do not meet. Carriageways that are drawn further apart than `SLACK` stay two streets.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import shapely

from geosynth.geo.streets.network import Network, first_of_each, linked_sets
from geosynth.records import Array

# Coordinates are rounded to a centimetre.
DECIMALS = 2
PRECISION = 10.0**-DECIMALS
# Lines that come within so many metres of each other were meant to meet, or to be one.
SLACK = 2.0
# A chain of short pieces that spans more metres than this is a street, not one badly drawn junction.
WIDEST_JUNCTION = 3 * SLACK


@dataclass(frozen=True, eq=False)
class Linework:
    """Line strings in metres, each with the code of its road class, on their way to becoming blocks."""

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


def _vertices(lines: Array) -> tuple[Array, Array]:
    """All vertices, and the (lines, 2) rows of each line's first and last."""
    counts = shapely.get_num_coordinates(lines)
    stop = np.cumsum(counts)
    return shapely.get_coordinates(lines), np.column_stack([stop - counts, stop - 1])


def _starting_at(ring: shapely.LineString, start: Array) -> shapely.LineString:
    xy = shapely.get_coordinates(ring)[:-1]
    xy = np.roll(xy, -int((xy == start).all(axis=1).argmax()), axis=0)
    return shapely.LineString([*xy, xy[0]])


def build_network(lines: Array, road_class: Array, classes: tuple[str, ...]) -> Network:
    """`lines` are line strings in metres, and `road_class` their codes into `classes`.

    Where lines of two classes coincide, the lower code counts. Lines too short to be streets leave no block.
    """
    pieces = _without_twins(_noded(Linework(lines, road_class).in_order())).joined()
    # Gaps are closed first, since tidying moves a junction, and could move it out of a loose end's reach.
    pieces = _tidied(_with_gaps_closed(_with_tips_cut_off(pieces), pieces.nodes))
    return Network(pieces.lines, pieces.nodes, pieces.ends, pieces.road_class, classes)


def _noded(drawn: Linework) -> Linework:
    """The lines, cut wherever they meet."""
    # As one geometry they are noded in a single pass.
    lines = shapely.get_parts(shapely.union_all(shapely.multilinestrings(drawn.lines)))
    lines = shapely.transform(lines, lambda xy: xy.round(DECIMALS))
    lines = lines[shapely.length(lines) > 0]
    road_class = np.full(len(lines), drawn.road_class.max(initial=0))
    if (drawn.road_class != drawn.road_class[:1]).any():
        middles = shapely.line_interpolate_point(lines, 0.5, normalized=True)
        piece, source = shapely.STRtree(drawn.lines).query(middles, "dwithin", PRECISION)
        np.minimum.at(road_class, piece, drawn.road_class[source])
    return Linework(lines, road_class).in_order()


def _tidied(pieces: Linework) -> Linework:
    """Each mending can call for another, so they are repeated until no piece goes."""
    count = None
    while count != len(pieces):
        count = len(pieces)
        pieces = _without_short_pieces(_without_twins(_with_thin_loops_cut(pieces.joined())).joined())
    return pieces.in_order()


def _with_thin_loops_cut(pieces: Linework) -> Linework:
    """A dead end that was drawn twice has become a loop. Cut at its far end, it is a pair of twins."""
    loops = np.flatnonzero((pieces.ends[:, 0] == pieces.ends[:, 1]) & (pieces.length > 2 * WIDEST_JUNCTION))
    xy, loop = shapely.get_coordinates(pieces.lines[loops], return_index=True)
    enclosed = shapely.area(shapely.polygons(shapely.linearrings(xy, indices=loop))) if len(loops) else 0
    thin = loops[enclosed <= SLACK * pieces.length[loops] / 2]
    return pieces.cut(thin, pieces.length[thin] / 2)[0] if len(thin) else pieces


def _without_twins(pieces: Linework) -> Linework:
    """Of lines that join the same nodes by nearly the same way, the shortest with the lowest class code."""
    ends = np.sort(pieces.ends, axis=1)
    order = np.lexsort([pieces.length, *ends.T])
    same_ends = np.flatnonzero((ends[order[1:]] == ends[order[:-1]]).all(axis=1))
    shorter, longer = order[same_ends], order[same_ends + 1]
    close = shapely.hausdorff_distance(pieces.lines[shorter], pieces.lines[longer]) <= SLACK
    if not close.any():
        return pieces
    twins = linked_sets(shorter[close], longer[close], len(pieces))
    return pieces.take(np.sort(first_of_each(twins, pieces.road_class, pieces.length)))


def _without_short_pieces(pieces: Linework) -> Linework:
    """Nodes that short pieces join become the most central of them. That also takes off overshoots."""
    short = pieces.length <= SLACK
    cluster = linked_sets(pieces.ends[short, 0], pieces.ends[short, 1], len(pieces.nodes))
    weight = pieces.degree / np.bincount(cluster, pieces.degree)[cluster]
    centre = np.column_stack([np.bincount(cluster, weight * axis) for axis in pieces.nodes.T])
    target = first_of_each(cluster, np.hypot(*(pieces.nodes - centre[cluster]).T))[cluster]
    too_far = np.hypot(*(pieces.nodes[target] - pieces.nodes).T) > WIDEST_JUNCTION
    target = np.where(np.isin(cluster, cluster[too_far]), np.arange(len(target)), target)
    ends = target[pieces.ends]
    gone = (ends[:, 0] == ends[:, 1]) & (pieces.length <= 2 * WIDEST_JUNCTION)
    return pieces.with_ends(ends).take(~gone) if short.any() or gone.any() else pieces


def _with_tips_cut_off(pieces: Linework) -> Linework:
    """A loose end may just miss its own line, as that of an open ring does. It can be linked to another."""
    long = pieces.length > 3 * WIDEST_JUNCTION
    piece, last = np.nonzero((pieces.degree[pieces.ends] == 1) & long[:, None])
    return pieces.cut(piece, np.where(last, pieces.length[piece] - WIDEST_JUNCTION, WIDEST_JUNCTION))[0]


def _with_gaps_closed(pieces: Linework, places: Array) -> Linework:
    """With a short link from each of the `places` to every piece that just misses it."""
    points = shapely.points(places)
    place, piece = shapely.STRtree(pieces.lines).query(points, "dwithin", SLACK)
    missed = (pieces.nodes[pieces.ends[piece]] != places[place, None]).any(axis=2).all(axis=1)
    place, piece = place[missed], piece[missed]
    cut, feet = pieces.cut(piece, shapely.line_locate_point(pieces.lines[piece], points[place]))
    closed = cut + Linework(
        shapely.linestrings(np.stack([places[place], feet], axis=1)), pieces.road_class[piece]
    )
    return closed.take(closed.length > 0)

"""From lines as they were drawn to a network.

Street files cross without sharing a vertex, stop just short of a side street or just beyond it, repeat a
line for each direction, and cut one block into many rows. Lines that cross are joined, even at a bridge:
few files say which do not meet. Carriageways that are drawn further apart than `SLACK` stay two streets.
"""

import numpy as np
import shapely

from geosynth.network.graph import Network
from geosynth.network.linework import Linework, linked_sets
from geosynth.records import Array

# Coordinates are rounded to a centimetre.
DECIMALS = 2
PRECISION = 10.0**-DECIMALS
# Lines that come within so many metres of each other were meant to meet, or to be one.
SLACK = 2.0
# A chain of short pieces that spans more metres than this is a street, not one badly drawn junction.
WIDEST_JUNCTION = 3 * SLACK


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
    return pieces.take(np.sort(_first_of_each(twins, pieces.road_class, pieces.length)))


def _without_short_pieces(pieces: Linework) -> Linework:
    """Nodes that short pieces join become the most central of them. That also takes off overshoots."""
    short = pieces.length <= SLACK
    cluster = linked_sets(pieces.ends[short, 0], pieces.ends[short, 1], len(pieces.nodes))
    weight = pieces.degree / np.bincount(cluster, pieces.degree)[cluster]
    centre = np.column_stack([np.bincount(cluster, weight * axis) for axis in pieces.nodes.T])
    target = _first_of_each(cluster, np.hypot(*(pieces.nodes - centre[cluster]).T))[cluster]
    too_far = np.hypot(*(pieces.nodes[target] - pieces.nodes).T) > WIDEST_JUNCTION
    target = np.where(np.isin(cluster, cluster[too_far]), np.arange(len(target)), target)
    ends = target[pieces.ends]
    gone = (ends[:, 0] == ends[:, 1]) & (pieces.length <= 2 * WIDEST_JUNCTION)
    return pieces.with_ends(ends).take(~gone) if short.any() or gone.any() else pieces


def _first_of_each(label: Array, *ranks: Array) -> Array:
    """For each label in turn, its row of the lowest rank. Later ranks settle ties."""
    order = np.lexsort(ranks[::-1])
    return order[np.unique(label[order], return_index=True)[1]]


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

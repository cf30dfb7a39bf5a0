"""From lines as they were drawn to a network.

Street files cross without sharing a vertex, stop just short of a side street or just beyond it, repeat a
line for each direction, and cut one block into many rows. Lines that cross are joined, even at a bridge:
few files say which do not meet.
"""

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geosynth.network.graph import Network
from geosynth.records import Array

# Coordinates are rounded to so many metres, which merges lines that were drawn twice.
PRECISION = 0.01
# A loose end within so many metres of another line was meant to meet it.
SLACK = 2.0


def build_network(lines: Array, road_class: Array, classes: tuple[str, ...]) -> Network:
    """`lines` are line strings in metres, and `road_class` their codes into `classes`."""
    pieces = _noded(lines)
    if len(links := _links_over_gaps(pieces)):
        pieces = _noded(np.concatenate([pieces, links]))
    pieces = _without_overshoots(pieces)
    own = np.zeros(len(pieces), int)
    if len(classes) > 1:
        middles = shapely.line_interpolate_point(pieces, 0.5, normalized=True)
        own = road_class[shapely.STRtree(lines).query_nearest(middles, all_matches=False)[1]]
    blocks, own = _merged(pieces, own)
    return Network(blocks, *_nodes(blocks), own, classes)


def _noded(lines: Array) -> Array:
    """The lines, cut wherever they meet."""
    pieces = shapely.get_parts(shapely.union_all(lines, grid_size=PRECISION))
    # Overlays would otherwise round all that they later make of these lines.
    return shapely.set_precision(pieces[shapely.length(pieces) > 0], 0)


def _nodes(lines: Array) -> tuple[Array, Array]:
    """The (nodes, 2) distinct ends of the lines, and each line's (lines, 2) first and last node."""
    xy, stop = shapely.get_coordinates(lines), np.cumsum(shapely.get_num_coordinates(lines))
    tips = xy[np.column_stack([np.append(0, stop[:-1]), stop - 1])]
    keys, node = np.unique(tips[..., 0] + 1j * tips[..., 1], return_inverse=True)
    return np.column_stack([keys.real, keys.imag]), node.reshape(-1, 2)


def _links_over_gaps(pieces: Array) -> Array:
    """Short lines from each loose end to the nearest piece that its own does not touch already."""
    nodes, ends = _nodes(pieces)
    own, side = np.nonzero(np.bincount(ends.ravel())[ends] == 1)
    tips = shapely.points(nodes[ends[own, side]])
    tip, other = shapely.STRtree(pieces).query(tips, "dwithin", SLACK)
    apart = ~(ends[other] == ends[own[tip], 1 - side[tip]][:, None]).any(axis=1)
    tip, other = tip[apart], other[apart]
    order = np.argsort(shapely.distance(tips[tip], pieces[other]), kind="stable")
    nearest = order[np.unique(tip[order], return_index=True)[1]]
    links = shapely.get_coordinates(shapely.shortest_line(tips[tip[nearest]], pieces[other[nearest]]))
    start, stop = links[::2], links[1::2]
    # A link goes a little beyond its line, or rounding could leave it short again.
    beyond = 3 * PRECISION * (stop - start) / np.maximum(np.hypot(*(stop - start).T), 1e-9)[:, None]
    return shapely.linestrings(np.stack([start, stop + beyond], axis=1))


def _without_overshoots(pieces: Array) -> Array:
    ends = _nodes(pieces)[1]
    degree = np.bincount(ends.ravel())[ends]
    return pieces[(shapely.length(pieces) > SLACK) | (degree.min(axis=1) > 1) | (degree.max(axis=1) < 3)]


def _merged(pieces: Array, road_class: Array) -> tuple[Array, Array]:
    """Pieces of one class that follow on with no junction between, joined; in an order that is their own."""
    node = _nodes(pieces)[1].ravel()
    tips = np.flatnonzero(np.bincount(node)[node] == 2)
    first, second = (tips[np.argsort(node[tips], kind="stable")].reshape(-1, 2) // 2).T.astype(np.int32)
    alike = road_class[first] == road_class[second]
    pairs = sparse.csr_array((np.ones(alike.sum()), (first[alike], second[alike])), (len(pieces),) * 2)
    run = connected_components(pairs, directed=False)[1]
    order = np.argsort(run, kind="stable")
    joined = shapely.line_merge(shapely.multilinestrings(pieces[order], indices=run[order]))
    blocks, of_run = shapely.get_parts(joined, return_index=True)
    blocks, own = shapely.normalize(blocks), road_class[np.unique(run, return_index=True)[1]][of_run]
    order = np.lexsort([shapely.length(blocks), *shapely.bounds(blocks).T[::-1]])
    return blocks[order], own[order]

"""Public features of blocks and junctions, which may draw records.

Each lies between zero and one. Measures enter by their rank, so no extreme block is a feature of its own.
"""

from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from geosynth import randomness
from geosynth.geo.streets.network import Network, first_of_each, lightest_edges, linked_sets
from geosynth.records import Array

# Betweenness is for trips within districts of so many blocks: a neighbourhood, and a town.
CATCHMENTS = 400, 6000
# The pull of a measure of traffic may bend at these ranks, since main roads are few.
BENDS = 0.5, 0.8, 0.95
# The spacing of junctions is the distance to the so-manyth one: at a doubled carriageway, and in a district.
SPACING_RANKS = 2, 6
# A road class on fewer blocks would single them out, so it joins the other rare ones.
FEWEST_BLOCKS, MOST_CLASSES = 20, 16
# Nor does a street of fewer blocks count as one.
FEWEST_IN_STREET = 4
NO_STREET = -1


class NetworkFeatures(NamedTuple):
    """A row for each junction, and then one for each block.

    Attributes
    ----------
    values : (rows, features) array
        Junctions and blocks have columns of their own.
    road_class : (rows,) int array
        As in `common_classes`. A junction has that of its most central block.
    streets : (rows, 2) int array
        A block's street and NO_STREET, or the two longest at a junction.
    traffic : (rows,) array
        The rank of a block's betweenness within a town, or the highest at a junction.
    """

    values: Array
    road_class: Array
    streets: Array
    traffic: Array

    def take(self, rows: Array) -> "NetworkFeatures":
        return NetworkFeatures(*(by_row[rows] for by_row in self))


def common_classes(network: Network) -> Array:
    """(blocks,): 0 for the commonest road class, 1 for the next, and so on. The rare ones share the last."""
    counts = np.bincount(network.road_class)
    rank = np.argsort(np.argsort(-counts, kind="stable"))
    own = min(int(np.sum(counts >= FEWEST_BLOCKS)), MOST_CLASSES)
    merged = np.minimum(rank, own)[network.road_class]
    return merged if np.count_nonzero(merged == own) >= FEWEST_BLOCKS else np.where(merged == own, 0, merged)


def network_features(network: Network, room: Array) -> NetworkFeatures:
    """`room` is (blocks, 2): the mean room on the narrower and the wider side. A carriageway has little."""
    turns, road_class = turns_of(network), common_classes(network)
    street = whole_streets(network, turns)
    street_metres = np.bincount(street, network.length)[street]
    near, far = (betweenness(network, turns, catchment) for catchment in CATCHMENTS)
    traffic, others = [_ranks(street_metres), _ranks(far)], [_ranks(near), *map(_ranks, room.T)]
    classes = [road_class == one for one in range(road_class.max() + 1) if road_class.any()]
    junctions = KDTree(network.nodes[network.junctions])
    values = block_diag(
        np.array(_of_junctions(network, junctions, traffic, others, classes), np.float32).T,
        np.array([*_of_blocks(network, junctions, traffic), *others, *classes], np.float32).T,
    )
    street = np.where(np.bincount(street)[street] >= FEWEST_IN_STREET, street, NO_STREET)
    crossing = street[_main_and_side(network, street_metres)].T
    return NetworkFeatures(
        values,
        np.append(road_class[_main_and_side(network, far)[0]], road_class),
        np.vstack([crossing, np.column_stack([street, np.full(len(street), NO_STREET)])]),
        np.append(traffic[1][_main_and_side(network, far)[0]], traffic[1]),
    )


def _of_blocks(network: Network, junctions: KDTree, traffic: list[Array]) -> list[Array]:
    spacing = junctions.query(network.nodes[network.ends].mean(axis=1), [SPACING_RANKS[-1]])[0][:, 0]
    fewest_ways = network.degree[network.ends].min(axis=1)
    bent = [column for rank in traffic for column in _bent(rank)]
    return [*bent, _ranks(network.length), _ranks(spacing), fewest_ways == 1, fewest_ways >= 4]


def _of_junctions(
    network: Network, junctions: KDTree, traffic: list[Array], others: list[Array], classes: list[Array]
) -> list[Array]:
    """The three lists hold features of blocks."""
    degree, spacings = network.degree[network.junctions], junctions.query(junctions.data, SPACING_RANKS)[0]
    columns = [degree >= 4, degree >= 5, *map(_ranks, spacings.T)]
    for rank in traffic:
        columns += [column for own in rank[_main_and_side(network, rank)] for column in _bent(own)]
    for rank in others:
        columns += list(rank[_main_and_side(network, rank)])
    touching = (np.bincount(network.ends.ravel(), np.repeat(members, 2)) for members in classes)
    return columns + [blocks[network.junctions] > 0 for blocks in touching]


def _ranks(values: Array) -> Array:
    """Ties, to a thousandth, share their middle rank. So a regular grid's rounding errors tell nothing."""
    _, tie, counts = np.unique(np.round(np.log1p(values), 3), return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[tie] / max(len(values), 1)


def _bent(rank: Array) -> list[Array]:
    return [rank, *(np.maximum(rank - bend, 0) / (1 - bend) for bend in BENDS)]


def _main_and_side(network: Network, values: Array) -> Array:
    """(2, junctions): the blocks with the highest and third highest value. A main street has two there."""
    node = network.ends.ravel()
    order = np.lexsort([-np.repeat(values, 2), node])
    return order[np.searchsorted(node[order], network.junctions) + np.array([[0], [2]])] // 2


# Which streets carry through traffic, judged by the network's shape alone.

# A block's direction at a node is that of its first so many metres.
SIGHT = 20.0
# A street goes on through a junction if it bends by less than this, in radians.
STRAIGHT_ON = np.radians(35)
# A right angle costs a route as much as so many metres.
TURN_METRES = 300.0
# The random sets of origins that betweenness is averaged over.
ROUNDS = 32


class Turns(NamedTuple):
    """All ordered pairs of block ends at one node. End e belongs to block e // 2; `angle` is the bend."""

    first: Array
    second: Array
    angle: Array


def turns_of(network: Network) -> Turns:
    sight = np.minimum(SIGHT, network.length / 2)[:, None] * [1, -1]
    ahead = shapely.get_coordinates(shapely.line_interpolate_point(network.lines[:, None], sight))
    node = network.ends.ravel()
    heading = (ahead - network.nodes[node]) @ [1, 1j]
    at_node = sparse.csr_array((np.ones(len(node)), (np.arange(len(node)), node)))
    first, second = (at_node @ at_node.T).tocoo().coords
    first, second = first[first != second], second[first != second]
    return Turns(first, second, np.abs(np.angle(-heading[first] * heading[second].conj())))


def whole_streets(network: Network, turns: Turns) -> Array:
    """(blocks,): the number of its street, or *stroke*: the blocks that go straight on into each other."""
    best = first_of_each(turns.first, turns.angle)
    onward = np.full(2 * len(network), -1)
    onward[turns.first[best]] = turns.second[best]
    best = best[(onward[turns.second[best]] == turns.first[best]) & (turns.angle[best] < STRAIGHT_ON)]
    return linked_sets(turns.first[best] // 2, turns.second[best] // 2, len(network))


def betweenness(network: Network, turns: Turns, catchment: int) -> Array:
    """(blocks,): how many easiest routes pass each block, for trips within districts of `catchment` blocks.

    In each round a few blocks are origins, and every other block is reached from the nearest. One search so
    serves the whole network, whatever its size. The root of the count is averaged, since the count itself
    is huge beside each origin.
    """
    blocks, rng = len(network), randomness.fixed()
    first, second = turns.first // 2, turns.second // 2
    metres = (network.length[first] + network.length[second]) / 2
    cost = lightest_edges(first, second, metres + TURN_METRES * turns.angle / (np.pi / 2), blocks)
    total = np.zeros(blocks)
    for _ in range(ROUNDS):
        origins = rng.choice(blocks, -(-blocks // catchment), replace=False)
        total += np.sqrt(_served(dijkstra(cost, indices=origins, return_predecessors=True, min_only=True)[1]))
    return total / ROUNDS


def _served(previous: Array) -> Array:
    """The size of each block's subtree, in a forest of routes. `previous` is negative at the origins.

    Each pass doubles how far upstream the counts have been handed.
    """
    nowhere = len(previous)
    upstream, served = np.append(np.where(previous < 0, nowhere, previous), nowhere), np.ones(nowhere + 1)
    while (upstream < nowhere).any():
        served += np.bincount(upstream, served)
        upstream = upstream[upstream]
    return served[:-1]

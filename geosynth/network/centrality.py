"""Which streets carry through traffic, judged by the network's shape alone."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from geosynth import seeds
from geosynth.network.graph import Network
from geosynth.records import Array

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
    order = np.lexsort([turns.angle, turns.first])
    best = order[np.unique(turns.first[order], return_index=True)[1]]
    onward = np.full(2 * len(network), -1)
    onward[turns.first[best]] = turns.second[best]
    best = best[(onward[turns.second[best]] == turns.first[best]) & (turns.angle[best] < STRAIGHT_ON)]
    joined = _between_blocks(len(network), turns.first[best], turns.second[best], np.ones(len(best)))
    return connected_components(joined, directed=False)[1]


def betweenness(network: Network, turns: Turns, catchment: int) -> Array:
    """(blocks,): how many easiest routes pass each block, for trips within districts of `catchment` blocks.

    In each round a few blocks are origins, and every other block is reached from the nearest. One search so
    serves the whole network, whatever its size. The root of the count is averaged, since the count itself
    is huge beside each origin.
    """
    blocks, rng = len(network), seeds.fixed()
    metres = (network.length[turns.first // 2] + network.length[turns.second // 2]) / 2
    cost = _between_blocks(
        blocks, turns.first, turns.second, metres + TURN_METRES * turns.angle / (np.pi / 2)
    )
    total = np.zeros(blocks)
    for _ in range(ROUNDS):
        origins = rng.choice(blocks, -(-blocks // catchment), replace=False)
        total += np.sqrt(_served(dijkstra(cost, indices=origins, return_predecessors=True, min_only=True)[1]))
    return total / ROUNDS


def _between_blocks(blocks: int, first: Array, second: Array, value: Array) -> sparse.csr_array:
    """The (blocks, blocks) matrix of a value of some turns. Blocks that meet twice keep the lesser."""
    order = np.argsort(value, kind="stable")
    kept = order[np.unique((first // 2 * np.int64(blocks) + second // 2)[order], return_index=True)[1]]
    # Up to 1.17.0, SciPy's graph routines take only 32-bit indices.
    pair = (first[kept] // 2).astype(np.int32), (second[kept] // 2).astype(np.int32)
    return sparse.csr_array((value[kept], pair), (blocks, blocks))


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

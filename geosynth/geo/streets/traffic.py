"""Which streets carry through traffic, judged by the network's shape alone."""

from typing import NamedTuple, Self

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from geosynth import randomness
from geosynth.geo.streets.network import Network, first_of_each, lightest_edges, linked_sets
from geosynth.records import Array

# Betweenness is for trips within districts of so many blocks: a neighbourhood, and a town.
CATCHMENTS = 400, 6000
# A block's direction at a node is that of its first so many metres.
SIGHT = 20.0
# A street goes on through a junction if it bends by less than this, in radians.
STRAIGHT_ON = np.radians(35)
# A right angle costs a route as much as so many metres.
TURN_METRES = 300.0
# The random sets of origins that betweenness is averaged over.
ROUNDS = 32


class Traffic(NamedTuple):
    """For each block: the number of its whole `street`, and its betweenness in each of the CATCHMENTS."""

    street: Array
    near: Array
    far: Array

    @classmethod
    def of(cls, network: Network) -> Self:
        turns = turns_of(network)
        near, far = (betweenness(network, turns, catchment) for catchment in CATCHMENTS)
        return cls(whole_streets(network, turns), near, far)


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

"""Public features of blocks and junctions, which may draw records.

Each lies between zero and one. Measures enter by their rank, so no extreme block is a feature of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial import KDTree

from geosynth.geo.streets.network import Network
from geosynth.geo.streets.traffic import Traffic
from geosynth.records import Array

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


def network_features(network: Network, through: Traffic, room: Array) -> NetworkFeatures:
    """`room` is (blocks, 2): the mean room on the narrower and the wider side. A carriageway has little."""
    (street, near, far), road_class = through, common_classes(network)
    street_metres = np.bincount(street, network.length)[street]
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

"""Public features of blocks and junctions, which may draw records.

Each lies between zero and one. Measures enter by their rank, so no extreme block is a feature of its own.
"""

import numpy as np
from scipy.spatial import KDTree

from geosynth.network.centrality import betweenness, street_length, turns_of
from geosynth.network.graph import Network
from geosynth.records import Array

# Betweenness is for trips within districts of so many blocks: a neighbourhood, and a town.
CATCHMENTS = 400, 6000
# The pull of a measure of traffic may bend at these ranks, since main roads are few.
BENDS = 0.5, 0.8, 0.95
# The spacing of junctions is the distance to the so-manyth one: at a doubled carriageway, and in a district.
SPACING_RANKS = 2, 6
# A road class on fewer blocks would single them out, so it joins the other rare ones.
FEWEST_BLOCKS, MOST_CLASSES = 20, 16


def common_classes(network: Network) -> Array:
    """(blocks,): 0 for the commonest road class, 1 for the next, and so on. The rare ones share the last."""
    counts = np.bincount(network.road_class)
    rank = np.argsort(np.argsort(-counts, kind="stable"))
    own = min(int(np.sum(counts >= FEWEST_BLOCKS)), MOST_CLASSES)
    merged = np.minimum(rank, own)[network.road_class]
    return merged if np.count_nonzero(merged == own) >= FEWEST_BLOCKS else np.where(merged == own, 0, merged)


def network_features(network: Network, room: Array) -> tuple[Array, Array, Array]:
    """The (junctions, features) and (blocks, features) arrays, and each junction's most central block.

    `room` is (blocks, 2): the mean room on the narrower and the wider side. A carriageway has little on one.
    """
    turns, road_class = turns_of(network), common_classes(network)
    street, near, far = (
        _ranks(values)
        for values in (street_length(network, turns), *(betweenness(network, turns, c) for c in CATCHMENTS))
    )
    length, narrow, wide = _ranks(network.length), *map(_ranks, room.T)
    classes = road_class == np.arange(road_class.max() + 1)[:, None] if road_class.any() else []
    junctions = KDTree(network.nodes[network.junctions])
    fewest_ways = network.degree[network.ends].min(axis=1)
    by_block = [
        *_bent(street),
        *_bent(far),
        near,
        length,
        narrow,
        wide,
        _ranks(junctions.query(network.nodes[network.ends].mean(axis=1), [SPACING_RANKS[-1]])[0][:, 0]),
        fewest_ways == 1,
        fewest_ways >= 4,
        *classes,
    ]
    degree, spacings = network.degree[network.junctions], junctions.query(junctions.data, SPACING_RANKS)[0]
    by_junction = [degree >= 4, degree >= 5, *map(_ranks, spacings.T)]
    # The two highest blocks of a junction are its main street, so the third is its side street.
    for values, is_bent in (street, True), (far, True), (near, False), (narrow, False), (wide, False):
        for block in _highest_blocks(network, values)[::2]:
            by_junction += _bent(values[block]) if is_bent else [values[block]]
    by_junction += [
        np.bincount(network.ends.ravel(), np.repeat(own, 2))[network.junctions] > 0 for own in classes
    ]
    main = _highest_blocks(network, far)[0]
    return np.array(by_junction, np.float32).T, np.array(by_block, np.float32).T, main


def _ranks(values: Array) -> Array:
    """Ties, to a thousandth, share their middle rank. So a regular grid's rounding errors tell nothing."""
    _, tie, counts = np.unique(np.round(np.log1p(values), 3), return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[tie] / max(len(values), 1)


def _bent(rank: Array) -> list[Array]:
    return [rank, *(np.maximum(rank - bend, 0) / (1 - bend) for bend in BENDS)]


def _highest_blocks(network: Network, values: Array) -> Array:
    """(3, junctions): the blocks with the highest values at each junction."""
    node = network.ends.ravel()
    order = np.lexsort([-np.repeat(values, 2), node])
    return order[np.searchsorted(node[order], network.junctions) + np.arange(3)[:, None]] // 2

"""Finding the labels that follow from the place."""

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree, QhullError

from geosynth.geo.quadtree import Quadtree
from geosynth.model.rules.derived import Territories
from geosynth.model.rules.search.evidence import Evidence
from geosynth.protection import resolution
from geosynth.protection.thresholds import CROWD, RULE_EVIDENCE
from geosynth.records import Array

# A place's label counts as a territory's if the places joined to it by neighbours of that label are CROWD or
# more. Only a share of those outside the commonest label may be cut off, and a few for each label.
MOST_STRAYS, STRAYS_PER_LABEL = 0.01, 0.25
# Fewer of the places than this have a nearest neighbour across a border.
MOST_ON_BORDERS = 0.25
MOST_CENTRES = 20_000


def find_territories(evidence: Evidence, column: int, area: shapely.Geometry) -> Territories | None:
    """If each label holds parts of the map to itself. Borders are set by votes, so no record draws one."""
    xy, codes, rows = evidence.records.xy, evidence.records.codes[:, column], evidence.on_the_map
    places, first, place = np.unique(xy[rows] @ [1, 1j], return_index=True, return_inverse=True)
    labels, points = codes[rows[first]], xy[rows[first]]
    counts = np.bincount(labels)[np.unique(labels)]
    if (
        (labels[place] != codes[rows]).any()
        or len(counts) < 2
        or len(places) - counts.max() < 2 * RULE_EVIDENCE
    ):
        return None
    tree, by_chance = KDTree(points), 1 - np.sum((counts / len(places)) ** 2)
    on_border = np.mean(labels[tree.query(points, [2])[1][:, 0]] != labels)
    if on_border > min(MOST_ON_BORDERS, by_chance / 2):
        return None
    most_strays = MOST_STRAYS * (len(places) - counts.max()) + STRAYS_PER_LABEL * len(counts)
    if _strays(points, labels, np.bincount(place)) > most_strays:
        return None
    finest = evidence.specification.finest
    root = Quadtree.covering(area.envelope, finest)
    centres = resolution.adapt(root, area, xy[rows], finest, MOST_CENTRES).centre
    votes = codes[rows][KDTree(xy[rows]).query(centres, CROWD)[1]]
    winner = (votes[:, :, None] == votes[:, None]).sum(axis=2).argmax(axis=1)
    return Territories(column, centres, votes[np.arange(len(centres)), winner])


def _strays(points: Array, labels: Array, people: Array) -> int:
    """How many places lie in patches of their label that hold under CROWD people."""
    try:
        starts, neighbours = Delaunay(points - points[0]).vertex_neighbor_vertices
    except QhullError:  # all on a line
        return len(points)
    own = np.repeat(np.arange(len(points), dtype=np.int32), np.diff(starts))
    alike = labels[own] == labels[neighbours]
    graph = sparse.csr_array((np.ones(alike.sum()), (own[alike], neighbours[alike])), (len(points),) * 2)
    patch = connected_components(graph, directed=False)[1]
    return int((np.bincount(patch, people)[patch] < CROWD).sum())

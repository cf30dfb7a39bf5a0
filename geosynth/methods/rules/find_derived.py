"""Finding the marks that follow from a number, a time or the place."""

from collections.abc import Iterator

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree, QhullError

from geosynth import seeds, times
from geosynth.choice import some_rows
from geosynth.methods.rules.derived import DAY, DAY_OF_YEAR, PARTS, TIME_OF_DAY, VALUE, Bands, Territories
from geosynth.protection import resolution
from geosynth.protection.bins import CROWD
from geosynth.protection.evidence import SURE, roundest
from geosynth.protection.precision import TIME_STEPS
from geosynth.records import Array
from geosynth.space.quadtree import Quadtree

# Along these parts an output has one band, but for so many more: pooled labels, or a band across midnight.
SCALES, EXTRA_BANDS = (VALUE, DAY, DAY_OF_YEAR, TIME_OF_DAY), 2
# So many records are looked at first, which rules out nearly every candidate.
FIRST_LOOK = 2000
# A place's label counts as a territory's if the places joined to it by neighbours of that label are CROWD or
# more. Only a share of those outside the commonest label may be cut off, and a few for each label.
MOST_STRAYS, STRAYS_PER_LABEL = 0.01, 0.25
# Fewer of the places than this have a nearest neighbour across a border.
MOST_ON_BORDERS = 0.25
MOST_PLACES, MOST_POSTS = 200_000, 20_000


def find_bands(
    table: Array, people: Array, column: int, source: int, part: str, repeats: bool
) -> Bands | None:
    """`people` holds a row of each. With `repeats`, an output may come back in any number of bands."""
    for rows in some_rows(len(table), FIRST_LOOK, seeds.fixed()), np.arange(len(table)):
        runs = _runs(PARTS[part](table[rows, source]), table[rows, column])
        if runs is None:
            return None
        first, last, outputs = runs
        if part in SCALES and not repeats and len(outputs) > len(np.unique(outputs)) + EXTRA_BANDS:
            return None
    key, own = PARTS[part](table[people, source]), table[people, column]
    known = ~np.isnan(key)
    large = np.bincount(np.searchsorted(first, key[known], "right") - 1, minlength=len(first)) >= CROWD
    # A short run is a pooled label's and is left out, unless it lies inside a band: then it breaks the rule.
    inside = ~large[1:-1] & (outputs[:-2] == outputs[2:])
    counts = np.unique(own[known], return_counts=True)[1]
    evidence = counts @ np.log(counts.sum() / counts) - len(outputs) * np.log(max(len(np.unique(key)), 2))
    if inside.any() or len(np.unique(outputs[large])) < 2 or evidence < SURE:
        return None
    gaps = zip(last[large][:-1], first[large][1:], strict=True)
    edges = np.array([_edge(below, above, part) for below, above in gaps])
    return Bands(
        column, source, part, edges, outputs[large], *_common(own[~known] if (~known).any() else own)
    )


def _runs(key: Array, outputs: Array) -> tuple[Array, Array, Array] | None:
    """The first and last key and the output of each run; None if one key has two outputs."""
    order = np.argsort(key)[: np.isfinite(key).sum()]
    key, outputs = key[order], outputs[order]
    changes = np.diff(np.nan_to_num(outputs, nan=np.finfo(float).min)) != 0
    if not len(key) or (changes & (np.diff(key) == 0)).any():
        return None
    starts, ends = np.append(True, changes), np.append(changes, True)
    return key[starts], key[ends], outputs[starts]


def _edge(below: float, above: float, part: str) -> float:
    """Where a band starts, between the last record of one and the first of the next."""
    candidates: Iterator[float] = iter(())
    if part == DAY:
        candidates = (float(times.start_of(np.array(above), unit)) for unit in "YM")
    elif part == TIME_OF_DAY:
        candidates = (above // step * step for step in TIME_STEPS)
    return next((edge for edge in candidates if edge > below), roundest(below, above))


def _common(outputs: Array) -> tuple[Array, Array]:
    """The outputs that enough people have, or else the commonest, with their counts."""
    distinct, counts = np.unique(outputs, return_counts=True)
    kept = counts >= min(CROWD, counts.max())
    return distinct[kept], counts[kept]


def find_territories(
    xy: Array, codes: Array, people: Array, column: int, area: shapely.Geometry, finest: float
) -> Territories | None:
    """If each label holds parts of the map to itself. Borders are set by votes, so no record draws one."""
    rows = people[np.lexsort(xy[people].T)][some_rows(len(people), MOST_PLACES, seeds.fixed())]
    places, first, place = np.unique(xy[rows] @ [1, 1j], return_index=True, return_inverse=True)
    labels, points = codes[rows[first]], xy[rows[first]]
    counts = np.bincount(labels)[np.unique(labels)]
    if (labels[place] != codes[rows]).any() or len(counts) < 2 or len(places) - counts.max() < 2 * SURE:
        return None
    tree, by_chance = KDTree(points), 1 - np.sum((counts / len(places)) ** 2)
    on_border = np.mean(labels[tree.query(points, [2])[1][:, 0]] != labels)
    if on_border > min(MOST_ON_BORDERS, by_chance / 2):
        return None
    most_strays = MOST_STRAYS * (len(places) - counts.max()) + STRAYS_PER_LABEL * len(counts)
    if _strays(points, labels, np.bincount(place)) > most_strays:
        return None
    root = Quadtree.covering(area.envelope, finest)
    posts = resolution.adapt(root, area, xy[rows], finest, MOST_POSTS).centre
    votes = codes[rows][KDTree(xy[rows]).query(posts, CROWD)[1]]
    winner = (votes[:, :, None] == votes[:, None]).sum(axis=2).argmax(axis=1)
    return Territories(column, posts, votes[np.arange(len(posts)), winner])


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

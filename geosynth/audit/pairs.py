"""Count the pairs of points within each of many distances, in little memory."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist

from geosynth.records import Array

BLOCK = 96  # points a block: its distances stay in the processor's cache
EXACT_POINTS = 12_000
CENTRES = 1600
BATCHES = 4


def count_pairs(xy: Array, radii: Array, others: Array | None = None) -> Array:
    """Ordered pairs of distinct points at most each radius apart, or pairs from `xy` to `others`."""
    if len(xy) == 0 or (others is not None and len(others) == 0):
        return np.zeros(len(radii))
    step = radii[radii > 0].min(initial=np.inf)
    multiples = np.rint(radii / step).astype(np.intp)
    if not (1 <= multiples.min() <= multiples.max() <= 10_000) or np.ptp(radii / multiples) > 1e-12 * step:
        tree = KDTree(xy)
        found = tree.count_neighbors(tree if others is None else KDTree(others), radii)
        return found - (len(xy) if others is None else 0.0)
    # In units of the step a distance's bin is its integer part, which is far quicker than a search.
    # The shrinkage puts a distance of exactly one radius inside it.
    scale, reach = (1 - 1e-11) / step, int(multiples.max())
    moved = None if others is None else (others - xy[0]) * scale
    histogram = np.zeros(reach)
    for distances in _distances((xy - xy[0]) * scale, moved, reach):
        bins = np.minimum(distances, reach, out=distances).astype(np.intp).ravel()
        histogram += np.bincount(bins, minlength=reach)[:reach]
    return histogram.cumsum()[multiples - 1] * (2 if others is None else 1)


def _distances(xy: Array, others: Array | None, reach: float) -> Iterator[Array]:
    """Blocks of distances that hold, once, every pair within `reach`."""
    if len(xy) <= 4 * BLOCK and (others is None or len(others) <= 4 * BLOCK):
        yield pdist(xy) if others is None else cdist(xy, others)
        return
    xy = _in_blocks(xy)
    targets = xy if others is None else others
    x, y = np.ascontiguousarray(targets.T)
    for start in range(0, len(xy), BLOCK):
        block, first = xy[start : start + BLOCK], 0
        if others is None:
            first = start + BLOCK
            yield pdist(block)
        (west, south), (east, north) = block.min(axis=0), block.max(axis=0)
        across, up = x[first:] - x[first:].clip(west, east), y[first:] - y[first:].clip(south, north)
        near = targets[first:].compress(across * across + up * up <= reach * reach, axis=0)
        for part in range(0, len(near), 512):
            yield cdist(block, near[part : part + 512])


def _in_blocks(xy: Array) -> Array:
    """Sort into strips and along them, so that each run of `BLOCK` points is compact."""
    strip = BLOCK * int(np.ceil(np.sqrt(len(xy) / BLOCK)))
    xy = xy[np.argsort(xy[:, 0])]
    return xy[np.lexsort((xy[:, 1], np.arange(len(xy)) // strip))]


def estimate_pairs(
    xy: Array, radii: Array, rng: np.random.Generator, others: Array | None = None
) -> tuple[Array, Array]:
    """`count_pairs` and its standard error, which is zero up to `EXACT_POINTS` points.

    Above that, a tree counts all the neighbours of a sample of centres. The centres are evenly spaced
    in the tree's order, so they cover the map, and independent batches of them give the error.
    """
    if len(xy) * len(xy if others is None else others) <= EXACT_POINTS**2:
        return count_pairs(xy, radii, others), np.zeros(len(radii))
    own = KDTree(xy, balanced_tree=False, compact_nodes=False)
    tree = own if others is None else KDTree(others, balanced_tree=False, compact_nodes=False)
    each = CENTRES // BATCHES
    batches = []
    for _ in range(BATCHES):
        centres = xy[own.indices[((np.arange(each) + rng.random(each)) * len(xy) / each).astype(int)]]
        found = KDTree(centres, leafsize=1).count_neighbors(tree, radii, cumulative=False).cumsum()
        batches.append((found / each - (others is None)) * len(xy))
    return np.mean(batches, axis=0), np.std(batches, axis=0, ddof=1) / np.sqrt(BATCHES)

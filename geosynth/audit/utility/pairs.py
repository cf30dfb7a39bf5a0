"""Counting the pairs of points within each of many distances, in little memory."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist

from geosynth.audit.statistics import quick_tree
from geosynth.records import Array

# pointpats counts the pairs of the whole pattern, if it has at most so many points.
POINTPATS_POINTS = 1000
BLOCK = 96  # points a block: its distances stay in the processor's cache
# Over so many points, the pairs are estimated from the neighbours of so many, in so many batches.
EXACT_POINTS = 12_000
CENTRES = 1600
BATCHES = 4
SQUARED = "sqeuclidean"


def suits_pointpats(xy: Array) -> bool:
    """pointpats holds all pairs times all radii, and divides by the area of the points' bounding box."""
    return bool(2 < len(xy) <= POINTPATS_POINTS and np.ptp(xy, axis=0).all())


def pointpats_pairs(xy: Array, radii: Array) -> Array:
    import pointpats

    # pointpats counts distances below a radius; the paper counts those equal to it too.
    k = pointpats.k(xy, support=np.nextafter(radii, np.inf))[1]
    return np.rint(k * len(xy) ** 2 / np.ptp(xy, axis=0).prod())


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
    for squares in _squared_distances((xy - xy[0]) * scale, moved, reach):
        bins = np.sqrt(squares.compress(squares.ravel() < reach**2)).astype(np.intp)
        histogram += np.bincount(bins, minlength=reach)[:reach]
    return histogram.cumsum()[multiples - 1] * (2 if others is None else 1)


def _squared_distances(xy: Array, others: Array | None, reach: float) -> Iterator[Array]:
    """Blocks of squared distances that hold, once, every pair within `reach`."""
    if len(xy) <= 4 * BLOCK and (others is None or len(others) <= 4 * BLOCK):
        yield pdist(xy, SQUARED) if others is None else cdist(xy, others, SQUARED)
        return
    xy = _in_blocks(xy)
    targets = xy if others is None else others
    x, y = np.ascontiguousarray(targets.T)
    for start in range(0, len(xy), BLOCK):
        block, first = xy[start : start + BLOCK], 0
        if others is None:
            first = start + BLOCK
            yield pdist(block, SQUARED)
        (west, south), (east, north) = block.min(axis=0), block.max(axis=0)
        across, up = x[first:] - x[first:].clip(west, east), y[first:] - y[first:].clip(south, north)
        near = targets[first:].compress(across * across + up * up <= reach * reach, axis=0)
        for part in range(0, len(near), 1024):
            yield cdist(block, near[part : part + 1024], SQUARED)


def _in_blocks(xy: Array) -> Array:
    """Sort into strips and along them, so that each run of `BLOCK` points is compact."""
    strip = BLOCK * int(np.ceil(np.sqrt(len(xy) / BLOCK)))
    xy = xy[np.argsort(xy[:, 0])]
    return xy[np.lexsort((xy[:, 1], np.arange(len(xy)) // strip))]


def estimate_pairs(
    xy: Array, radii: Array, rng: np.random.Generator, others: Array | None = None
) -> tuple[Array, Array]:
    """`count_pairs` and its standard error, which is zero up to `EXACT_POINTS` points.

    Above that, a tree counts the neighbours of a sample of centres. For long radii a sample of the
    neighbours will do; it grows as the radius shrinks. Independent batches give the error.
    """
    if len(xy) * len(xy if others is None else others) <= EXACT_POINTS**2:
        return count_pairs(xy, radii, others), np.zeros(len(radii))
    xy = _along_curve(xy)
    targets = xy if others is None else _along_curve(others)
    batches, left, size = np.zeros((BATCHES, len(radii))), len(radii), 1000
    while left:
        whole = quick_tree(targets) if size * BATCHES >= len(targets) else None
        for batch in batches:
            centres = _spread(len(xy), CENTRES // BATCHES, rng)
            chosen = _spread(len(targets), size, rng) if whole is None else np.arange(len(targets))
            tree = quick_tree(targets[chosen]) if whole is None else whole
            rings = KDTree(xy[centres], leafsize=2).count_neighbors(tree, radii[:left], cumulative=False)
            selves = 0 if others is not None else len(centres) if whole else np.isin(chosen, centres).sum()
            batch[:left] = (rings.cumsum() - selves) * len(xy) / len(centres) * len(targets) / len(chosen)
        per_centre = batches[:, :left].mean(axis=0) / len(xy) * size / len(targets)
        left, size = int((per_centre < 10).sum()) if whole is None else 0, size * 8
    return batches.mean(axis=0), batches.std(axis=0, ddof=1) / np.sqrt(BATCHES)


def _along_curve(xy: Array) -> Array:
    """Sort along a Z-order curve, so that a sample spread over the rows is spread over the map."""
    cells = ((xy - xy.min(axis=0)) * (65535 / max(np.ptp(xy, axis=0).max(), 1))).astype(np.uint32)
    for shift, mask in (8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555):
        cells = (cells | cells << shift) & mask
    return xy.take(np.argsort(cells[:, 0] | cells[:, 1] << 1), axis=0)


def _spread(rows: int, most: int, rng: np.random.Generator) -> Array:
    """Distinct rows, each as likely as the next: one from each of `most` equal runs."""
    if rows <= most:
        return np.arange(rows)
    run = rows // most
    return (rng.integers(rows) + np.arange(most) * rows // most + rng.integers(run, size=most)) % rows

"""Ripley's K and the paper's L, for the whole pattern, each group and pairs of groups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import fft, ndimage
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist

from geosynth.audit.context import Context
from geosynth.audit.groups import ALL, Grouping, Margins
from geosynth.audit.statistics import mean_and_band, quick_tree, rounded, share
from geosynth.randomness import some_rows
from geosynth.records import Array

# pointpats counts the pairs of the whole pattern, if it has at most so many points.
POINTPATS_POINTS = 1000
# So many of the largest groups get a K of their own, and so many get one between each two of them.
MOST_GROUPS = 500
CROSSED_GROUPS = 3
# The groups of a wide table hold each record many times over, so each is thinned to this many points.
# Thinning at random does not change K.
MARGIN_POINTS = 2000
# The root of K is kept at a radius if its relative error there is at most this.
TOLERANCE = 0.1


@dataclass(frozen=True)
class Curves:
    """One data set's K, a row per pattern, and the largest relative error in its root from sampling."""

    k: Array
    error: float


class Patterns:
    """The patterns that are compared: all records, each group, and pairs of the largest groups."""

    def __init__(self, groups: Grouping, context: Context, radii: Array) -> None:
        self.radii = radii
        self._groups, self._area = groups, context.area.area
        self._weights = ring_weights(context.area, radii) if context.edge_correction else np.ones(len(radii))
        self.single = groups.largest(MOST_GROUPS, at_least=2)
        self._crossed = list(combinations(groups.comparable(CROSSED_GROUPS), 2))

    def measure(self, xy: Array, rows: Sequence[Array], rng: np.random.Generator) -> Curves:
        """The paper's K: ``|area| / n^2`` times the ordered pairs within each radius.

        `rows` are those of each group.
        """
        if isinstance(self._groups, Margins):
            rows = [own[some_rows(len(own), MARGIN_POINTS, rng)] for own in rows]
        patterns: list[tuple[Array, Array | None]] = [(xy, None), *((xy[rows[g]], None) for g in self.single)]
        patterns += [(xy[rows[one]], xy[rows[other]]) for one, other in self._crossed]
        if _suits_pointpats(xy):
            counted = [(_pointpats_pairs(xy, self.radii), 0 * self.radii)]
        else:
            counted = [estimate_pairs(xy, self.radii, rng)]
        counted += [estimate_pairs(a, self.radii, rng, b) for a, b in patterns[1:]]
        pairs, errors = np.stack(counted, axis=1)
        # A lone point has no pairs to count, so its replicate says nothing about the group's K.
        possible = np.array([len(a) * (len(a) * (len(a) > 1) if b is None else len(b)) for a, b in patterns])
        k = share(_weighted(pairs, self._weights) * self._area, possible[:, None])
        return Curves(k, float(np.median(errors / np.maximum(2 * pairs, 1), axis=1).max()))

    def tables(self, real: Curves, synthetic: Sequence[Curves]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The L function by group, and across pairs of groups."""
        made = np.array([l_from_k(curves.k, self.radii).ravel() for curves in synthetic])
        columns = dict(zip(("synthetic", "low", "high"), mean_and_band(made), strict=True))
        name = self._groups.name
        names = [
            (ALL, ""),
            *((name(g), "") for g in self.single),
            *((name(a), name(b)) for a, b in self._crossed),
        ]
        group, other = np.repeat(np.array(names, object), len(self.radii), axis=0).T
        h = np.tile(self.radii, len(names))
        table = pd.DataFrame(
            {"group": group, "other": other, "h": h, "real": l_from_k(real.k, self.radii).ravel(), **columns}
        )
        split = (1 + len(self.single)) * len(self.radii)
        return table[:split].drop(columns="other"), table[split:].reset_index(drop=True)


def default_radii(size: float, close: float) -> Array:
    """About 25 round radii, densest at the short end: a quarter of `close` to a tenth of `size`."""
    reach = size / 10
    step = rounded(np.clip(close / 4, reach / 5000, reach / 25), 1)
    return step * np.unique(np.rint(np.geomspace(1, reach / step, 30)))


def l_from_k(k: Array, radii: Array) -> Array:
    return np.sqrt(k / np.pi) - radii


def curve_errors(l_function: pd.DataFrame, sizes: Sequence[int]) -> pd.DataFrame:
    """For each group: its records, the mean relative error of sqrt(K), and the distance it is good from.

    A radius is good when the synthetic sqrt(K) is within 10% of the real one, or the real one lies in the
    band. `supported` is the least radius from which all are good, and NaN if the largest is not.
    """
    h, real, made, low, high = (
        l_function[column].to_numpy().reshape(len(sizes), -1)
        for column in ("h", "real", "synthetic", "low", "high")
    )
    error = np.abs(share(made + h, real + h) - 1)
    good = (error <= TOLERANCE) | ((low <= real) & (real <= high)) | ((real + h == 0) & ~(low > real))
    from_here = np.logical_and.accumulate(good[:, ::-1], axis=1)[:, ::-1]
    return pd.DataFrame(
        {
            "group": l_function.group.to_numpy()[:: h.shape[1]],
            "records": sizes,
            "l_error": mean_and_band(error.T)[0],
            "supported": np.where(from_here[:, -1], h[0, from_here.argmax(axis=1)], np.nan),
        }
    )


def ring_weights(area: Any, radii: Array) -> Array:
    """Ohser and Stoyan's rigid-motion edge correction, for the pairs between one radius and the next.

    A pair's weight is one over the share of the area that still overlaps itself when moved that far in a
    random direction. It depends on distance alone, so holes and islands cost nothing extra.
    """
    west, south, east, north = area.bounds
    pixel = np.sqrt((east - west) * (north - south)) / 800
    x, y = np.arange(west + pixel / 2, east, pixel), np.arange(south + pixel / 2, north, pixel)
    inside = shapely.contains_xy(area, x[:, None], y)
    if not inside.any():
        return np.ones(len(radii))
    shape = [fft.next_fast_len(2 * side) for side in inside.shape]
    overlap = fft.fftshift(fft.irfft2(np.abs(fft.rfft2(inside, shape)) ** 2, shape)) / inside.sum()
    inner = np.concatenate([[0], radii[:-1]])
    lengths = np.sqrt(inner[:, None] ** 2 + np.outer(radii**2 - inner**2, (np.arange(8) + 0.5) / 8)) / pixel
    angles = (np.arange(90) + 0.5) * np.pi / 90
    moves = [
        side // 2 + lengths[..., None] * f(angles) for side, f in zip(shape, (np.cos, np.sin), strict=True)
    ]
    return 1 / np.maximum(ndimage.map_coordinates(overlap, moves, order=1).mean(axis=(1, 2)), 0.01)


def _weighted(pairs: Array, weights: Array) -> Array:
    return (np.diff(pairs, prepend=0) * weights).cumsum(axis=-1)


# Counting the pairs of points within each of many distances, in little memory.

BLOCK = 96  # points a block: its distances stay in the processor's cache
# Over so many points, the pairs are estimated from the neighbours of so many, in so many batches.
EXACT_POINTS = 12_000
CENTRES = 1600
BATCHES = 4
SQUARED = "sqeuclidean"


def _suits_pointpats(xy: Array) -> bool:
    """pointpats holds all pairs times all radii, and divides by the area of the points' bounding box."""
    return bool(2 < len(xy) <= POINTPATS_POINTS and np.ptp(xy, axis=0).all())


def _pointpats_pairs(xy: Array, radii: Array) -> Array:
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

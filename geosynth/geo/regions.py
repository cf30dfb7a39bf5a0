"""Overlapping regions, fitted one by one and blended so that no seam shows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from geosynth.geo.area import inside, polygons
from geosynth.records import Array

# The margin around a region holds about this share of its own records again.
MARGIN_RECORDS = 0.15
# A region's weight fades out over this part of its margin; the rest only steadies the fit at the edge.
FADE = 0.6
# A region with fewer records than this part of the most is merged with a neighbour.
SMALL = 0.04
EDGE_POINTS = 10_000


@dataclass(frozen=True)
class Tiling:
    """How to cut a study into regions: along the `given` polygons, if any, into at most `most` records."""

    given: Sequence[shapely.Geometry] | None
    most: int


@dataclass(frozen=True)
class Tile:
    """A region's own polygon, and the width in metres of the margin that is fitted with it."""

    core: shapely.Geometry
    margin: float

    @property
    def reach(self) -> shapely.Geometry:
        return self.core.buffer(self.margin, quad_segs=3)

    def weight(self, xy: Array) -> Array:
        """One inside the core, fading to zero outside."""
        return np.clip(1 - _distance(self.core, xy, FADE * self.margin) / (FADE * self.margin), 0, 1)


def tile(
    area: shapely.Geometry, xy: Array, given: Sequence[shapely.Geometry] | None, most: int, finest: float
) -> list[Tile]:
    """Regions of at most about `most` records: the given ones, merged and cut as needed, or automatic."""
    cores = [shapely.box(*area.bounds)] if given is None else _merged(area, xy, given, int(SMALL * most))
    cores = [part for core in cores for part in _cut(core, xy[within(core, xy)], most, 40 * finest)]
    if len(cores) == 1:
        return [Tile(area, 0.0)]
    return [Tile(core, _margin(core, xy, finest)) for core in cores]


def anchors(area: shapely.Geometry, xy: Array) -> Array:
    """The places that decide the records' regions: their own, or from outside the area, one on its edge."""
    outside, moved = ~inside(area, xy), xy.copy()
    if outside.any():
        edge = shapely.get_coordinates(shapely.segmentize(area, area.length / EDGE_POINTS))
        moved[outside] = edge[KDTree(edge).query(xy[outside])[1]]
    return moved


def shares(tiles: Sequence[Tile], own: int, xy: Array) -> tuple[Array, Array]:
    """Region `own`'s stretch of [0, 1] at each point. The regions' stretches fill it without overlap."""
    if len(tiles) == 1:
        return np.zeros(len(xy)), np.ones(len(xy))
    before, mine, total = np.zeros((3, len(xy)))
    for other, one in enumerate(tiles):
        weight = one.weight(xy)
        total += weight
        before += weight * (other < own)
        mine += weight * (other == own)
    total = np.maximum(total, 1e-12)
    return before / total, (before + mine) / total


def within(geometry: shapely.Geometry, xy: Array) -> Array:
    """The rows of the points in or on the geometry."""
    shapely.prepare(geometry)
    near = _in_bounds(geometry, xy, 0)
    return near[shapely.intersects_xy(geometry, xy[near])]


def _in_bounds(geometry: shapely.Geometry, xy: Array, reach: float) -> Array:
    west, south, east, north = geometry.bounds
    rows = np.flatnonzero((xy[:, 0] >= west - reach) & (xy[:, 0] <= east + reach))
    return rows[(xy[rows, 1] >= south - reach) & (xy[rows, 1] <= north + reach)]


def _distance(core: shapely.Geometry, xy: Array, reach: float) -> Array:
    """To the core, or infinity where that is plainly beyond `reach`."""
    distance, near = np.full(len(xy), np.inf), _in_bounds(core, xy, reach)
    if core.area > (1 - 1e-9) * core.envelope.area:
        low, high = np.reshape(core.bounds, (2, 2))
        distance[near] = np.hypot(*np.maximum(np.maximum(low - xy[near], xy[near] - high), 0).T)
        return distance
    distance[within(core, xy)] = 0
    outside = near[distance[near] > 0]
    distance[outside] = shapely.distance(core.simplify(reach / 20), shapely.points(xy[outside]))
    return distance


def _margin(core: shapely.Geometry, xy: Array, finest: float) -> float:
    least = 8 * finest
    most = max(np.sqrt(core.area) / 4, least)
    distance = _distance(core, xy[:: 1 + len(xy) // 200_000], most)
    wanted = (1 + MARGIN_RECORDS) * (distance == 0).sum()
    # A power of root two times the finest scale, so that the width is no record's distance.
    widths = least * 2 ** np.arange(0, np.log2(most / least) + 0.1, 0.5)
    return float(next((width for width in widths if (distance <= width).sum() >= wanted), widths[-1]))


def _cut(core: shapely.Geometry, xy: Array, most: int, narrowest: float) -> list[shapely.Geometry]:
    """Cut the longer side at one of its sixteenths, never at a record, until each part is small."""
    low, high = np.reshape(core.bounds, (2, 2))
    parts, axis = -(-len(xy) // most), int(np.argmax(high - low))
    if parts <= 1 or (high - low)[axis] < narrowest:
        return [core]
    lines = np.linspace(low[axis], high[axis], 17)[1:-1]
    counts = np.searchsorted(np.sort(xy[:, axis]), lines)
    # Best is a cut that wastes no region, then an even one. Neither side may be left nearly empty.
    needed = -(-counts // most) - (-(len(xy) - counts) // most)
    cost = needed + np.abs(counts / len(xy) - 0.5)
    cost[np.minimum(counts, len(xy) - counts) < SMALL * most] = np.inf
    if np.isinf(cost.min()):
        return [core]
    line, halves = lines[np.argmin(cost)], []
    for left in True, False:
        start, stop = low.copy(), high.copy()
        (stop if left else start)[axis] = line
        half = polygons(core & shapely.box(*start, *stop))
        halves += _cut(half, xy[(xy[:, axis] < line) == left], most, narrowest)
    return halves


def _merged(
    area: shapely.Geometry, xy: Array, given: Sequence[shapely.Geometry], least: int
) -> list[shapely.Geometry]:
    """The given polygons and what they leave of the area, with the small ones joined to neighbours."""
    cores = [*given, polygons(area - shapely.union_all(given))]
    cores = [core for core in cores if not core.is_empty and area.intersects(core)]
    counts = np.array([len(within(core, xy)) for core in cores], float)
    centres, members = shapely.get_coordinates(shapely.centroid(cores)), [[core] for core in cores]
    for _ in range(len(cores) - 1):
        small = int(np.argmin(counts))
        if counts[small] >= least:
            break
        count, counts[small] = counts[small], np.inf
        nearest = int(np.argmin(np.where(np.isinf(counts), np.inf, np.hypot(*(centres - centres[small]).T))))
        share = len(members[small]) / (len(members[small]) + len(members[nearest]))
        centres[nearest] += share * (centres[small] - centres[nearest])
        counts[nearest] += count
        members[nearest] += members[small]
    return [
        shapely.union_all(group) for group, count in zip(members, counts, strict=True) if np.isfinite(count)
    ]

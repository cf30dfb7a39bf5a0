"""The study area: the user's polygons united, or a coarse one that shows no record."""

from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from geosynth.errors import InputError, Note
from geosynth.io.read.polygons import Polygons
from geosynth.records import Array
from geosynth.space.projection import Projection, repair

SLIVER_METRES = 4.0
SMALLEST_CELL_METRES = 1000.0
PLACES_PER_CELL = 5


def in_metres(source: Polygons, projection: Projection, what: str) -> tuple[Array, list[Note]]:
    """Valid polygons in metres, one for each of the source. Without a CRS they are in the points'."""
    notes = list(source.notes)
    if source.crs is None:
        notes.append(Note(f"No CRS is stated for {what}, so the points' is used."))
    # A national layer can reach to the far side of the Earth, where a local projection has no values.
    shapes = source.geometries.copy()
    bounds = shapely.bounds(shapes)
    for corner in ([0, 1], [0, 3], [2, 1], [2, 3]):
        shapes[~np.isfinite(projection.to_metres(bounds[:, corner], source.crs)).all(axis=1)] = (
            shapely.Polygon()
        )
    if shapely.is_empty(shapes).all():
        raise InputError(f"The coordinates of {what} do not fit their CRS. Assign the right one to the file.")
    return repair(projection.geometry_to_metres(shapes, source.crs)), notes


def unite(shapes: Array) -> Any:
    """The union of valid polygons, with the slivers between neighbours closed and real holes kept."""
    parts = polygon_parts(shapes)
    if not len(parts):
        raise InputError("The polygons of the area enclose nothing. Check the file given as --area.")
    area = shapely.union_all(parts)
    if len(parts) > 1:
        reach = SLIVER_METRES / 2
        closed = area.buffer(reach, join_style="mitre").buffer(-reach, join_style="mitre")
        gaps = polygon_parts(closed.difference(area))
        # Hairlines along the outer edge are the buffers' own rounding.
        gaps = gaps[shapely.STRtree(gaps).query(closed.buffer(-0.01, join_style="mitre"), "intersects")]
        # A millimetre of overlap keeps rounding from leaving a new, thinner sliver.
        gaps = shapely.union(gaps, shapely.buffer(shapely.boundary(gaps), 1e-3, quad_segs=1))
        touched = np.bincount(shapely.STRtree(parts).query(gaps, "intersects")[0], minlength=len(gaps))
        area = shapely.union_all([area, *gaps[touched > 1]])
        area = shapely.union_all([_without_hairlines(part) for part in polygon_parts(area)])
    return area


def polygon_parts(shapes: Any) -> Array:
    """The single polygons in a geometry or an array of them."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return parts[shapely.area(parts) > 0]


def polygons(overlay: Any) -> Any:
    """What an overlay leaves, without its stray lines and points."""
    return shapely.multipolygons(polygon_parts(overlay))


def coarse_area(xy: Array, what: str) -> Any:
    """Large square cells, on a round lattice, with several distinct places in or beside them.

    A record far from the rest, or a pile of them at one place, neither adds a cell nor sets their size.
    """
    places = distinct(xy)[0]
    trim = min(max(1, len(places) // 20), (len(places) - 1) // 2)
    ordered = np.sort(places, axis=0)
    options = []
    across = np.clip(np.sqrt(len(places) / 10), 1, 6)
    for side in _round_lengths((ordered[-1 - trim] - ordered[trim]).max() / across):
        cells, counts = distinct(np.floor(places / side))
        kept = _busy(cells, counts)
        if len(kept):
            options.append((side, kept, counts[np.isin(_keys(cells), _keys(kept))].sum()))
    # Cells grow only if that takes in several more places.
    for side, kept, held in options:
        if held > max(option[2] for option in options) - PLACES_PER_CELL:
            return _without_holes(_squares(kept, side))
    raise InputError(
        f"{what.capitalize()} are at too few places to draw an area that hides them. Give --area."
    )


def covering_cells(area: Any) -> Any:
    """The large cells, on a round lattice, that `area` reaches into."""
    low, high = np.reshape(area.bounds, (2, 2))
    side = _round_lengths((high - low).max() / 12)[0]
    first, last = np.floor(low / side), np.floor(high / side)
    cells = first + np.indices((last - first + 1).astype(int)).reshape(2, -1).T
    boxes = shapely.box(*(cells * side).T, *((cells + 1) * side).T)
    return _squares(cells[shapely.intersects(area, boxes)], side)


def drawn_through(vertices: Array, xy: Array, tolerance: float) -> bool:
    """Whether records mark out an outline, as they do their hull or their bounding box."""
    corners = distinct(vertices)[0]
    reach = np.abs([corners.min(axis=0) - xy.min(axis=0), corners.max(axis=0) - xy.max(axis=0)])
    distance, nearest = KDTree(corners).query(xy, distance_upper_bound=tolerance)
    on_records = len(np.unique(nearest[np.isfinite(distance)]))
    return bool((reach < tolerance).all()) or on_records >= max(3, len(corners) / 4)


def spread_over(area: Any, count: int = 40_000) -> Array:
    """About `count` places spread evenly over the area."""
    parts = polygon_parts(area)
    bounds = shapely.bounds(parts)
    boxes = (bounds[:, 2:] - bounds[:, :2]).prod(axis=1).sum()
    step = np.sqrt(max(area.area / count, boxes / (50 * count)))
    found = [shapely.get_coordinates(area.point_on_surface())]
    for part, box in zip(parts, bounds, strict=True):
        first, last = np.ceil(box[:2] / step - 0.5), np.floor(box[2:] / step - 0.5)
        xy = (first + 0.5 + np.indices((last - first + 1).astype(int)).reshape(2, -1).T) * step
        shapely.prepare(part)
        found.append(xy[shapely.intersects_xy(part, xy)])
    return np.concatenate(found)


def inside(area: Any, xy: Array) -> Array:
    """Whether each position is in the area or on its edge."""
    shapely.prepare(area)
    found = np.isfinite(xy[:, 0]) & np.isfinite(xy[:, 1])
    found[found] = shapely.intersects_xy(area, xy[found])
    return found


def distinct(xy: Array) -> tuple[Array, Array]:
    """The distinct positions and how often each occurs; many times quicker than `unique` along an axis."""
    keys, counts = np.unique(_keys(xy), return_counts=True)
    return np.column_stack([keys.real, keys.imag]), counts


def _keys(xy: Array) -> Array:
    return xy[:, 0] + 1j * xy[:, 1]


def _round_lengths(least: float) -> list[float]:
    """The first few of 1, 2, 5, 10, ... km that reach `least` metres."""
    lengths = (SMALLEST_CELL_METRES * step * 10**power for power in range(7) for step in (1, 2, 5))
    return [length for length in lengths if length >= least][:3]


def _busy(cells: Array, counts: Array) -> Array:
    """The cells that hold enough places together with their eight neighbours."""
    around = np.indices((3, 3)).reshape(2, -1).T - 1
    near = (cells[:, None] + around).reshape(-1, 2)
    _, first, owner = np.unique(_keys(near), return_index=True, return_inverse=True)
    return near[first[np.bincount(owner, np.repeat(counts, len(around))) >= PLACES_PER_CELL]]


def _squares(cells: Array, side: float) -> Any:
    return shapely.union_all(shapely.box(*(cells * side).T, *((cells + 1) * side).T)).simplify(0)


def _without_hairlines(polygon: Any) -> Any:
    holes = [ring for ring in polygon.interiors if shapely.Polygon(ring).area > 1e-3 * ring.length]
    return shapely.Polygon(polygon.exterior, holes)


def _without_holes(area: Any) -> Any:
    return shapely.union_all(shapely.polygons(shapely.get_exterior_ring(polygon_parts(area))))

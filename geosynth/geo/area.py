"""The study area, the land that is excluded from it, and the work on polygons that both need."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from geosynth.errors import InputError, Note, counted
from geosynth.geo.projection import Projection, repair
from geosynth.io.read.layers import Geometries, parts_and_rows, read_geometries
from geosynth.io.read.source import locate
from geosynth.options import Settings
from geosynth.records import LOCATION, Array

# Gaps between neighbouring polygons that are narrower than this are closed.
SLIVER_METRES = 4.0


def polygons_in_metres(source: Geometries, projection: Projection, what: str) -> tuple[Array, list[Note]]:
    """Valid polygons in metres, one for each of the source."""
    shapes, notes = shapes_in_metres(source, projection, what)
    return repair(shapes), notes


def shapes_in_metres(source: Geometries, projection: Projection, what: str) -> tuple[Array, list[Note]]:
    """Each shape in metres, or else an empty one. Without a CRS they are in the points'."""
    notes = list(source.notes)
    if source.crs is None:
        notes.append(Note(f"No CRS is stated for {what}, so the points' is used."))
    # A national layer can reach to the far side of the Earth, where a local projection has no values.
    shapes = source.geometries.copy()
    bounds = shapely.bounds(shapes)
    for corner in ([0, 1], [0, 3], [2, 1], [2, 3]):
        lost = ~np.isfinite(projection.to_metres(bounds[:, corner], source.crs)).all(axis=1)
        shapes[lost] = shapely.Polygon()
    if shapely.is_empty(shapes).all():
        raise InputError(f"The coordinates of {what} do not fit their CRS. Assign the right one to the file.")
    return projection.geometry_to_metres(shapes, source.crs), notes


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


def _without_hairlines(polygon: Any) -> Any:
    holes = [ring for ring in polygon.interiors if shapely.Polygon(ring).area > 1e-3 * ring.length]
    return shapely.Polygon(polygon.exterior, holes)


def single_parts(shapes: Array) -> Array:
    """The single points, lines and polygons that are not empty."""
    parts = parts_and_rows(shapes)[0]
    return parts[~shapely.is_empty(parts)]


def polygon_parts(shapes: Any) -> Array:
    """The single polygons in a geometry or an array of them."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return parts[shapely.area(parts) > 0]


def polygons(overlay: Any) -> Any:
    """What an overlay leaves, without its stray lines and points."""
    return shapely.multipolygons(polygon_parts(overlay))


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
    keys, counts = np.unique(position_keys(xy), return_counts=True)
    return np.column_stack([keys.real, keys.imag]), counts


def position_keys(xy: Array) -> Array:
    """One complex number for each position, which NumPy can sort and compare."""
    return xy[:, 0] + 1j * xy[:, 1]


# Excluded land, on which no synthetic point may fall: water, parks, airfields.

# Points keep so many metres clear of the polygons, and are still outside them in any CRS and when rounded.
CLEARANCE = 0.5
# With less than this share of the area left, all of it counts as excluded.
LEAST_LAND = 1e-6
# Above these shares of the records, an exclusion is doubted; or is refused.
DOUBTFUL_SHARE, MOST_RECORDS = 0.05, 0.5


@dataclass(frozen=True)
class Exclusion:
    """All in metres.

    Attributes
    ----------
    layers : dict
        The polygons of each file that reach into the area, under its name in messages.
    closed : shapely geometry
        Their union, widened by `CLEARANCE`.
    land : shapely multipolygon
        What that leaves of the study area.
    """

    layers: dict[str, Array]
    closed: Any
    land: Any

    def covers(self, xy: Array) -> Array:
        """Whether each place is in or on one of the polygons themselves."""
        rows = np.flatnonzero(inside(self.closed, xy))
        shapes = np.concatenate(list(self.layers.values()))
        hits = shapely.STRtree(shapely.points(xy[rows])).query(shapes, "intersects")[1]
        return np.isin(np.arange(len(xy)), rows[hits])


def read_exclusion(settings: Settings, area: Any, projection: Projection) -> tuple[Exclusion, list[Note]]:
    """The polygons of all of `settings.exclude`."""
    layers, notes = {}, []
    shapely.prepare(area)
    for number, source in enumerate(settings.exclude, start=1):
        what = "the excluded land" if len(settings.exclude) == 1 else f"the excluded land, number {number}"
        found = read_geometries(locate(source, what), what, projection.crs, encoding=settings.encoding)
        shapes, said = polygons_in_metres(found, projection, what)
        parts = polygon_parts(shapes)
        layers[what] = parts[shapely.dwithin(area, parts, CLEARANCE)]
        notes += said
        if not len(layers[what]):
            text = f"No polygon of {what} reaches into the study area, so it excludes nothing. Check its CRS."
            notes.append(Note(text, warning=True))
    shapes = np.concatenate(list(layers.values()))
    closed = shapely.union_all(shapely.buffer(shapes, CLEARANCE, quad_segs=1))
    land = polygons(area - closed)
    if land.area < LEAST_LAND * area.area:
        raise InputError(
            "--exclude covers the whole study area. Give it the places where no point may fall, such as "
            "water; the places where they may go in --area."
        )
    return Exclusion(layers, closed, land), notes


def check_excluded_records(count: int, total: int, settings: Settings) -> list[Note]:
    """`count` of the `total` records lie on excluded land."""
    if not count:
        return []
    found = f"{counted(count, 'record')} of {total:,} {'lies' if count == 1 else 'lie'} on excluded land"
    if count > MOST_RECORDS * total:
        raise InputError(
            f"{found}. Give --exclude only the places where hardly any record can be, and check its CRS."
        )
    if settings.synthesize and LOCATION not in (name.strip().lower() for name in settings.synthesize):
        raise InputError(
            f"{found}, and would be released there, since the real locations are kept. "
            f"Add {LOCATION} to --synthesize, remove those records, or drop --exclude."
        )
    text = f"{found}. Such a record is kept, and counts at the nearest place that is not excluded."
    return [Note(text, warning=count > DOUBTFUL_SHARE * total)]

"""The way between the points' own CRS and true metres. Coordinates are always (east, north)."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from threading import RLock
from typing import Any

import numpy as np
import shapely
from pyproj import CRS, Geod, Transformer, network
from pyproj.crs import BoundCRS, ProjectedCRS
from pyproj.crs.coordinate_operation import LambertAzimuthalEqualAreaConversion
from pyproj.exceptions import ProjError
from shapely.affinity import translate

from geosynth.errors import InputError
from geosynth.io.read.crs import PLANES, is_plane
from geosynth.records import Array

WGS84 = CRS.from_epsg(4326)
SCALE_TOLERANCE = 0.005
# A straight edge this long bends by a few millimetres at most from one projection to another.
_EDGE_METRES = 250.0
_DEGREE_METRES = 111_000.0
# Projections are often used well beyond the region that they are meant for.
_FAR_DEGREES = 8.0


@dataclass(frozen=True)
class Projection:
    """The points' CRS and the one in which the model measures, which may be the same."""

    crs_wkt: str
    metric_wkt: str

    @property
    def crs(self) -> CRS:
        return _parse(self.crs_wkt)

    @property
    def metric(self) -> CRS:
        return _parse(self.metric_wkt)

    @property
    def map_crs(self) -> CRS:
        """The CRS of rasters and of the QGIS project. A GIS cannot convert between two local planes."""
        return self.crs if is_plane(self.crs) else self.metric

    @property
    def map_unit(self) -> float:
        """The metres in one unit of `map_crs`."""
        return metres_per_unit(self.map_crs)

    def map_view(self, bounds: Sequence[float]) -> tuple[CRS, list[float]]:
        """A project's CRS and extent. True metres neither stretch a map nor split it at the antimeridian."""
        return self.map_crs, [edge / self.map_unit for edge in bounds]

    def to_metres(self, xy: Array, crs: Any = None) -> Array:
        """Positions in metres, from the points' CRS or else `crs`; infinite where there are none."""
        return transform(xy, self.crs if crs is None else crs, self.metric)

    def from_metres(self, xy: Array, crs: Any = None) -> Array:
        return transform(xy, self.metric, self.crs if crs is None else crs)

    def geometry_to_metres(self, geometry: Any, crs: Any = None) -> Any:
        """A geometry, or an array of them, in metres, from the points' CRS or else `crs`."""
        source = self.crs if crs is None else CRS.from_user_input(crs)
        if _transformer(source.to_wkt(), self.metric_wkt) is None:
            return geometry
        if source.is_geographic:
            geometry = _unwrap(geometry)
        unit = _DEGREE_METRES if source.is_geographic else metres_per_unit(source)
        return shapely.transform(
            _densify(geometry, _EDGE_METRES / unit), lambda xy: self.to_metres(xy, source)
        )

    def geometry_from_metres(self, geometry: Any) -> Any:
        """A geometry in the points' CRS, cut in two at the antimeridian."""
        if _transformer(self.metric_wkt, self.crs_wkt) is None:
            return geometry
        moved = shapely.transform(_densify(geometry, _EDGE_METRES), self.from_metres)
        half = _half_world(self.crs)
        return moved if half is None else _cut(moved, half)


def plane_projection(plane: CRS) -> Projection:
    """For coordinates that are nowhere on Earth: the same plane, in metres."""
    return Projection(plane.to_wkt(), PLANES["local"].to_wkt())


def choose_projection(crs: CRS, lonlat: Array) -> Projection:
    """Keep `crs` if it gives true metres at the places `lonlat`; else centre an equal-area one on them.

    The centre is rounded to whole degrees, so it tells nothing of any record.
    """
    lonlat = lonlat[:: max(1, len(lonlat) // 2000)]
    in_metres = crs.is_projected and metres_per_unit(crs) == 1
    if in_metres and scale_error(crs, lonlat) < SCALE_TOLERANCE:
        return Projection(crs.to_wkt(), crs.to_wkt())
    vectors = unit_vectors(lonlat)
    x, y, z = (vectors.min(axis=0) + vectors.max(axis=0)) / 2
    lon, lat = round(np.degrees(np.arctan2(y, x))), round(np.degrees(np.arctan2(z, np.hypot(x, y))))
    # On the points' own datum, the way there and back needs no datum shift.
    datum: Any = crs.geodetic_crs
    if datum.prime_meridian.longitude != 0 or datum.axis_info[0].unit_name.lower() != "degree":
        datum = WGS84
    conversion = LambertAzimuthalEqualAreaConversion(lat, lon)
    local: CRS = ProjectedCRS(conversion, name=f"Local equal-area ({lat}, {lon})", geodetic_crs=datum)
    if crs.is_bound and datum is not WGS84:
        # A shift that the CRS states itself, as with TOWGS84, does not come with its datum.
        local = BoundCRS(local, crs.target_crs, crs.coordinate_operation)
    return Projection(crs.to_wkt(), local.to_wkt())


def metres_per_unit(crs: CRS) -> float:
    """For a CRS that is not in degrees."""
    return crs.axis_info[0].unit_conversion_factor


def scale_error(crs: CRS, lonlat: Array) -> float:
    """The largest relative error of a short distance in the metric `crs`, in any direction."""
    start = transform(lonlat, WGS84, crs)
    here = transform(start, crs, WGS84)
    errors = []
    for angle in np.radians([0, 45, 90, 135]):
        there = transform(start + 100 * np.array([np.cos(angle), np.sin(angle)]), crs, WGS84)
        metres = Geod(ellps="WGS84").inv(here[:, 0], here[:, 1], there[:, 0], there[:, 1])[2]
        errors.append(np.abs(metres / 100 - 1))
    return float(np.nan_to_num(errors, nan=np.inf).max())


def to_lonlat(xy: Array, crs: CRS) -> Array:
    """Longitude and latitude of those positions that have them."""
    lonlat = transform(xy, crs, WGS84)
    return lonlat[(np.abs(lonlat) <= [360, 90]).all(axis=1)]


def share_in_region(xy: Array, crs: CRS, margin: float = _FAR_DEGREES) -> float:
    """The share of positions within `margin` degrees of the region that `crs` is meant for."""
    west, south, east, north = crs.area_of_use.bounds  # type: ignore[union-attr]
    lon, lat = to_lonlat(xy, crs).T
    width = (east - west) % 360 or 360
    within = (
        ((lon - west + margin) % 360 <= width + 2 * margin)
        & (lat >= south - margin)
        & (lat <= north + margin)
    )
    return within.sum() / len(xy)


def unit_vectors(lonlat: Array) -> Array:
    """Places on the unit sphere, where the antimeridian is nothing special."""
    lon, lat = np.radians(lonlat).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def transform(xy: Array, source: Any, target: Any) -> Array:
    """`xy` in the CRS `target`; unchanged, to the bit, if that is `source`."""
    xy = np.asarray(xy, dtype=float)
    transformer = _transformer(CRS.from_user_input(source).to_wkt(), CRS.from_user_input(target).to_wkt())
    if transformer is None or not len(xy):
        return xy
    with offline():  # Each thread builds its own copy of a transformer, on first use.
        if len(xy) == 1:  # pyproj would take arrays of one for scalars, with a warning from NumPy.
            return np.array([transformer.transform(*xy[0])])
        return np.column_stack(transformer.transform(xy[:, 0], xy[:, 1]))


def repair(geometry: Any) -> Any:
    """A geometry, or an array of them, made valid. Valid ones are untouched."""
    items = np.array(geometry, dtype=object, ndmin=1)
    invalid = ~shapely.is_valid(items)
    items[invalid] = shapely.make_valid(items[invalid], method="structure", keep_collapsed=False)
    return items[0] if isinstance(geometry, shapely.Geometry) else items


@lru_cache(maxsize=64)
def _parse(wkt: str) -> CRS:
    return CRS.from_wkt(wkt)


@lru_cache(maxsize=64)
def _transformer(source_wkt: str, target_wkt: str) -> Transformer | None:
    source, target = _parse(source_wkt), _parse(target_wkt)
    if source.equals(target, ignore_axis_order=True):
        return None
    try:
        with offline():
            if is_plane(source) and is_plane(target):
                scale = metres_per_unit(source) / metres_per_unit(target)
                return Transformer.from_pipeline(f"+proj=affine +s11={scale} +s22={scale}")
            return Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        raise InputError(
            f"There is no way from the CRS '{source.name}' to '{target.name}'. Check each file's CRS."
        ) from None


def _densify(geometry: Any, step: float) -> Any:
    # Far longer edges than a country's get longer steps, which bounds the number of vertices.
    steps = np.fmax(step, shapely.length(geometry) / 200_000)
    # GEOS would mend an invalid polygon its own way here, which drops one half of a bow tie.
    return shapely.segmentize(repair(geometry), steps)


def _unwrap(geometry: Any) -> Any:
    """Make edges that jump from 179 to -179 degrees take the short way."""

    def short_way(part: Any) -> Any:
        rings = shapely.get_rings(part) if part.geom_type == "Polygon" else [part]
        jumps = np.concatenate([np.abs(np.diff(shapely.get_coordinates(ring)[:, 0])) for ring in rings])
        return _eastward(part, 180.0) if ((jumps > 180) & (jumps < 360)).any() else part

    items = np.array(geometry, dtype=object, ndmin=1)
    bounds = shapely.bounds(items)
    for i in np.flatnonzero(bounds[:, 2] - bounds[:, 0] > 180):
        parts = [short_way(part) for part in shapely.get_parts(items[i])]
        if len(parts) == 1:
            items[i] = parts[0]
        elif items[i].geom_type == "MultiPolygon":
            items[i] = shapely.MultiPolygon(parts)
    return items[0] if isinstance(geometry, shapely.Geometry) else items


def _eastward(geometry: Any, half: float) -> Any:
    return shapely.transform(geometry, lambda xy: xy + np.outer(xy[:, 0] < 0, [2 * half, 0]))


def _half_world(crs: CRS) -> float | None:
    """The x of the antimeridian, if `crs` is torn along it."""
    if crs.is_geographic:
        return 180.0
    if is_plane(crs):
        return None
    west, east = transform(np.array([[-179.9999999999, 0], [179.9999999999, 0]]), WGS84, crs)[:, 0]
    return float(east) if 1e7 < east < np.inf and np.isclose(west, -east) else None


def _cut(geometry: Any, half: float) -> Any:
    x = shapely.get_coordinates(geometry)[:, 0]
    if not len(x) or np.ptp(x) <= half or np.ptp(x % (2 * half)) > half:
        return geometry
    whole = repair(_eastward(geometry, half))
    west = whole.intersection(shapely.box(0, -2 * half, half, 2 * half))
    east = translate(whole.intersection(shapely.box(half, -2 * half, 2 * half, 2 * half)), -2 * half)
    parts = shapely.get_parts([west, east])
    return shapely.union_all(parts[shapely.get_dimensions(parts) == shapely.get_dimensions(geometry)])


# Keep PROJ off the network.
#
# With PROJ_NETWORK=ON, which conda sets, PROJ fetches the parts of a datum grid that the points fall in.
# That tells a server where the records are, and fails without a connection.

# The switch is shared, so one thread must not turn it back on under another.
_SWITCH = RLock()


@contextmanager
def offline() -> Iterator[None]:
    """Use only installed grids in the block. The caller's own setting holds again after it."""
    with _SWITCH:
        was_enabled = network.is_network_enabled()
        network.set_network_enabled(False)
        try:
            yield
        finally:
            network.set_network_enabled(was_enabled)

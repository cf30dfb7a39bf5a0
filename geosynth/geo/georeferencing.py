"""Settle which CRS a set of points is in, and which of them lie in the study area."""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from geosynth.errors import InputError, Note
from geosynth.geo.area import inside
from geosynth.geo.projection import (
    WGS84,
    Projection,
    metres_per_unit,
    share_in_region,
    to_lonlat,
    transform,
    unit_vectors,
)
from geosynth.io.read.crs import check_units, is_plane, layer_crs, share_in_degrees, swapped
from geosynth.io.read.layers import Geometries
from geosynth.io.read.points import GOOD, IMPOSSIBLE, OUTSIDE, Points
from geosynth.records import Array

LEAST_SHARE = 0.1
_SAMPLE = 5000


def own_crs(points: Points, given: CRS | None, boundary: Geometries | None) -> tuple[CRS, list[Note]]:
    """The CRS of the confidential points. A projected one is never guessed."""
    notes = []
    crs = given or points.crs
    if given and points.crs and not given.equals(points.crs, ignore_axis_order=True):
        text = (
            f"The points are labelled as '{points.crs.name}', but are read as '{given.name}', as --crs says."
        )
        notes.append(Note(text, warning=not is_plane(given)))
    if crs is None:
        if not (points.named_degrees or _degrees_fit(points.good, boundary)):
            raise InputError(
                "The points have no CRS. Give it with --crs: EPSG:4326 for longitude and latitude, or the "
                "code of their projection, such as EPSG:25830 for ETRS89 / UTM zone 30N. For a plane that is "
                "nowhere on Earth, give local, local:km or local:ft."
            )
        crs = WGS84
        notes.append(Note("The points state no CRS, and are read as longitude and latitude (EPSG:4326)."))
    return crs, notes


def check_own_units(points: Points, crs: CRS) -> list[Note]:
    check_units(_sample(points.good), crs, "the points", "give that with --crs")
    return check_kilometres(_sample(points.good), crs, "the points")


def settle_order(points: Points, crs: CRS, boundary: Geometries | None) -> tuple[Points, list[Note]]:
    """Where two numbers in a cell could each be the latitude, let the area say which is."""
    if not points.order_assumed:
        return points, []
    if boundary is None:
        text = (
            f"Either number in '{points.columns[0]}' could be the latitude. It was taken to come first, or "
            "last in [ ] and c( ). To be sure, give --area, or call the column lat_lon or lon_lat."
        )
        return points, [Note(text, warning=True)]
    as_read, turned = (_share_in_bounds(xy, crs, boundary) for xy in (points.good, points.good[:, ::-1]))
    if turned <= 2 * as_read:
        return points, []
    text = f"The two numbers in '{points.columns[0]}' are read in the order that puts them in the area."
    return replace(points, xy=points.xy[:, ::-1]), [Note(text)]


def other_crs(points: Points, own: CRS, what: str) -> tuple[CRS, list[Note]]:
    """The CRS of addresses or released points, which is that of the confidential ones unless they say."""
    stated, notes = layer_crs(points.crs, own, what)
    crs = stated or (WGS84 if points.named_degrees and own.is_projected else own)
    check_units(_sample(points.good), crs, what, "save them in a format that states it, such as a GeoPackage")
    notes += check_kilometres(_sample(points.good), crs, what)
    return crs, notes if stated else [*notes, Note(f"No CRS is stated for {what}, so '{crs.name}' is used.")]


def core_lonlat(xy: Array, crs: CRS, what: str) -> Array:
    """Longitude and latitude of the bulk of `xy`, without the strays."""
    lonlat = to_lonlat(_sample(xy), crs)
    if not len(lonlat):
        raise InputError(f"None of the coordinates of {what} is possible in '{crs.name}'. Check the CRS.")
    vectors = unit_vectors(lonlat)
    distance = np.linalg.norm(vectors - np.median(vectors, axis=0), axis=1)
    return lonlat[distance <= np.quantile(distance, 0.9, method="lower")]


def boundary_lonlat(boundary: Geometries, crs: CRS) -> Array:
    """Longitude and latitude of corners of the area. `crs` is the points'."""
    vertices = _sample(shapely.get_coordinates(boundary.geometries))
    if boundary.crs is None:
        check_units(vertices, crs, "the area, which states no CRS,", "assign that CRS to the file")
    check_kilometres(vertices, boundary.crs or crs, "the area")  # A mere doubt is raised for the points.
    lonlat = to_lonlat(vertices, boundary.crs or crs)
    if len(lonlat) < len(vertices):
        raise InputError(
            "The coordinates of the area do not fit their CRS. Assign the right one to the file."
        )
    return lonlat


def check_region(xy: Array, crs: CRS) -> list[Note]:
    """With no area to test against, test the points against the region that their projection is for."""
    xy = _sample(xy)
    if not crs.is_projected or crs.area_of_use is None or share_in_region(xy, crs) >= 0.5:
        return []
    if share_in_region(xy[:, ::-1], crs) >= 0.5:
        raise InputError(swapped("the points"))
    return [Note(f"The points lie far outside the region that '{crs.name}' is meant for. Check --crs.", True)]


def to_metres(points: Points, crs: CRS, projection: Projection, to_360: bool = False) -> tuple[Array, Array]:
    """Positions in metres, NaN where there is none, and each row's reason.

    `to_360` allows a longitude over 180, whatever the others are.
    """
    reasons = points.reasons.copy()
    good = reasons == GOOD
    xy = np.full_like(points.xy, np.nan)
    xy[good] = projection.to_metres(points.good, crs)
    reasons[good] = np.where(
        _possible(points.good, crs, to_360) & np.isfinite(xy[good]).all(axis=1), GOOD, IMPOSSIBLE
    )
    xy[reasons != GOOD] = np.nan
    return xy, reasons


def mark_outside(xy: Array, reasons: Array, area: Any) -> Array:
    """`reasons`, with rows outside the area marked."""
    return np.where((reasons == GOOD) & ~inside(area, xy), OUTSIDE, reasons)


def check_not_swapped(
    points: Points, crs: CRS, reasons: Array, area: Any, projection: Projection, what: str
) -> None:
    """Refuse points that fit the area far better with x and y swapped. See `mark_outside` for `reasons`."""
    share = (reasons == GOOD).sum() / max(1, len(points.good))
    if share < 0.5:
        crossed = inside(area, projection.to_metres(_sample(points.good)[:, ::-1], crs))
        if crossed.any() and crossed.mean() > max(LEAST_SHARE, 2 * share):
            raise InputError(swapped(what))


def _sample(xy: Array) -> Array:
    return xy[:: max(1, len(xy) // _SAMPLE)]


def _possible(xy: Array, crs: CRS, to_360: bool) -> Array:
    if not crs.is_geographic:
        return np.abs(xy).max(axis=1) < 2e8  # Five times round the Earth, or once and a half in feet.
    # Longitudes from 0 to 360 are a convention if many follow it, and a slip if few do.
    east = 360 if to_360 or ((xy[:, 0] > 180) & (xy[:, 0] <= 360)).sum() > 0.05 * len(xy) else 180
    return (xy[:, 0] >= -180) & (xy[:, 0] <= east) & (np.abs(xy[:, 1]) <= 90)


def _degrees_fit(xy: Array, boundary: Geometries | None) -> bool:
    """Whether most points, taken for degrees in either order, fall in the bounds of an area with a CRS."""
    if boundary is None or boundary.crs is None or is_plane(boundary.crs) or not len(xy):
        return False
    either = _sample(xy), _sample(xy)[:, ::-1]
    return any(min(share_in_degrees(one), _share_in_bounds(one, WGS84, boundary)) > 0.5 for one in either)


def _share_in_bounds(xy: Array, crs: CRS, boundary: Geometries) -> float:
    low, high = np.reshape(shapely.total_bounds(boundary.geometries), (2, 2))
    moved = transform(_sample(xy), crs, boundary.crs or crs)
    return float(((moved >= low) & (moved <= high)).all(axis=1).mean())


# Coordinates in kilometres, under a CRS in metres or feet, shrink the study a thousand times. They put it
# beside the projection's origin, where real data seldom lie.

# Half of the way round the Earth, so no coordinate in kilometres is larger.
LARGEST_KILOMETRES = 20_000
# Nobody maps so small a plot at the very origin of a projection.
SMALLEST_EXTENT = 250
NEAR_DEGREES = 0.5
MOST = 0.9


def check_kilometres(xy: Array, crs: CRS, what: str) -> list[Note]:
    """Refuse positions that can only be kilometres, and warn of those that may well be."""
    if not len(xy) or not crs.is_projected or metres_per_unit(crs) > 1:
        return []
    low, high = np.quantile(xy, [0.01, 0.99], axis=0)
    if np.abs([low, high]).max() > LARGEST_KILOMETRES:
        return []
    extent = (high - low).max()
    # As a site's own projection and made-up coordinates do.
    starts_at_origin = bool(((low < extent / 20) & (high > -extent / 20)).all())
    if _is_regional(crs):
        as_kilometres = 1000 * xy / metres_per_unit(crs)
        fits_scaled = share_in_region(as_kilometres, crs) > MOST
        fits = share_in_region(xy, crs, NEAR_DEGREES) > MOST
        if extent < SMALLEST_EXTENT:
            certain = fits_scaled or not fits  # A city's own grid has small coordinates, which do fit.
        else:
            certain = fits_scaled and not starts_at_origin
        doubtful = False
    else:
        own_site = crs.area_of_use is None and starts_at_origin
        certain, doubtful = extent < SMALLEST_EXTENT and not own_site, not starts_at_origin
    text = (
        f"The coordinates of {what} look like kilometres, but '{crs.name}' counts in "
        f"{'metres' if metres_per_unit(crs) == 1 else 'feet'}. Convert them; or, for a "
        "plane that need not lie anywhere on Earth, give --crs local:km (or local, for metres)."
    )
    if certain:
        raise InputError(text)
    return [Note(text, warning=True)] if doubtful else []


def _is_regional(crs: CRS) -> bool:
    """Whether the CRS is for a part of the world, so that a position can fail to fit it."""
    region = crs.area_of_use
    return region is not None and 0 < (region.east - region.west) % 360 < 180

"""The polygons whose counts a release is to keep: those of `--zones` and of each `--by-place`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import shapely

from geosynth import randomness
from geosynth.geo.area import polygon_parts
from geosynth.geo.layers import Places, PolygonMap
from geosynth.geo.support.domain import Domain
from geosynth.records import Array

# Two zones that share less than this part of the smaller one are neighbours with a sloppy border.
OVERLAP = 0.01


@dataclass(frozen=True)
class Sheet:
    """Polygons in metres that part the plane, so that each place is in one zone.

    A place in none belongs to the nearest if the sheet `fills_gaps`. Otherwise all such are one more zone.
    """

    geometries: tuple[shapely.Geometry, ...]
    fills_gaps: bool

    def __len__(self) -> int:
        return len(self.geometries) + (not self.fills_gaps)

    def at(self, xy: Array) -> Array:
        numbers = PolygonMap(np.array(self.geometries, object), np.arange(len(self.geometries), dtype=float))
        zone = numbers.filled(xy) if self.fills_gaps else numbers.at(xy)
        return np.nan_to_num(zone, nan=len(self.geometries)).astype(np.int32)


def sheets_of(zones: Places | None, by_place: Iterable[Places], area: shapely.Geometry) -> tuple[Sheet, ...]:
    """A sheet for each layer, or several for `zones` that overlap. Those with the fewest zones come first."""
    sheets = [Sheet(places.geometries, fills_gaps=True) for places in by_place]
    if zones is not None:
        shapes = np.array(zones.geometries, object)
        shapely.prepare(area)
        shapes = shapes[shapely.intersects(area, shapes)]
        known = [set(sheet.geometries) for sheet in sheets]
        if not any(own.issuperset(shapes) for own in known):
            sheets += [Sheet(tuple(apart), fills_gaps=False) for apart in _without_overlaps(shapes)]
    return tuple(sorted((sheet for sheet in dict.fromkeys(sheets) if len(sheet) > 1), key=len))


def _without_overlaps(shapes: Array) -> list[Array]:
    """Each shape, from the largest down, joins the first set in which it overlaps none."""
    shapes = shapes[np.argsort(-shapely.area(shapes), kind="stable")]
    later, earlier = shapely.STRtree(shapes).query(shapes, "intersects")
    later, earlier = later[earlier < later], earlier[earlier < later]
    shared = shapely.area(shapely.intersection(shapes[later], shapes[earlier]))
    overlaps, number = shared > OVERLAP * shapely.area(shapes[later]), np.zeros(len(shapes), int)
    later, earlier = later[overlaps], earlier[overlaps]
    for one in np.unique(later):
        taken = number[earlier[later == one]]
        number[one] = np.setdiff1d(np.arange(len(taken) + 1), taken)[0]
    return [shapes[number == own] for own in np.unique(number)]


def zones_at(sheets: Sequence[Sheet], xy: Array) -> Array:
    """(places, sheets): each place's zone in each sheet."""
    return np.column_stack([sheet.at(xy) for sheet in sheets])


@dataclass(frozen=True)
class Zoning:
    """A `domain` whose sites are cut along the zones' borders.

    A *piece* is all that lies in the same zone of every sheet. The domain knows each site's.

    Attributes
    ----------
    parent : (sites,) int array
        The site that each was cut from, ascending.
    zones : (pieces, sheets) int array
    of_records : (records,) int array
        Each record's piece, by its own place and not by its site.
    """

    domain: Domain
    parent: Array
    zones: Array
    of_records: Array

    @classmethod
    def of(
        cls, sheets: Sequence[Sheet], domain: Domain, xy: Array, apart: Sequence[Array] | None = None
    ) -> Self:
        """`apart` lists the polygons of each sheet that stay zones, if not all. The others count as gaps."""
        apart = apart or [np.arange(len(sheet.geometries)) for sheet in sheets]
        pairs = list(zip(sheets, apart, strict=True))
        borders = [Sheet(tuple(sheet.geometries[one] for one in own), False) for sheet, own in pairs]
        sites, parent = domain.sites.cut(borders)
        # Beside a street a site can still straddle a border. It then goes to each zone by its share there.
        some = sites.scatter(np.arange(len(sites)), np.zeros(len(sites), int), randomness.fixed())
        found = zones_at(sheets, np.vstack([some, xy]))
        for zone, (sheet, own) in zip(found.T, pairs, strict=True):
            zone[~np.isin(zone, own)] = len(sheet.geometries)
        zones, piece = np.unique(found, axis=0, return_inverse=True)
        of_sites, of_records = np.split(piece.ravel().astype(np.int32), [len(sites)])
        domain = replace(domain, sites=sites, blend=domain.blend[parent], piece=of_sites)
        return cls(domain, parent, zones, of_records)


def cut_along_borders(sheets: Sequence[Sheet], shapes: Array) -> tuple[Array, Array]:
    """The polygons into which the zones' borders cut some small `shapes`, and the shape that each is from."""
    zones = polygon_parts(np.array([one for sheet in sheets for one in sheet.geometries], object))
    zones = zones[shapely.STRtree(zones).query(shapely.box(*shapely.total_bounds(shapes)))]
    corners, ring = shapely.get_coordinates(shapely.get_rings(zones), return_index=True)
    # An overlay costs as much as its outlines, so each shape meets only the sides that touch it.
    sides = shapely.linestrings(np.stack([corners[:-1], corners[1:]], axis=1)[np.diff(ring) == 0])
    shape, side = shapely.STRtree(sides).query(shapes, "intersects")
    crossed, number = np.unique(shape, return_inverse=True)
    if not len(crossed):
        return shapes, np.arange(len(shapes))
    lines = shapely.union(
        shapely.boundary(shapes[crossed]), shapely.multilinestrings(sides[side], indices=number)
    )
    faces, number = shapely.get_parts(shapely.polygonize(lines[:, None]), return_index=True)
    inside = shapely.intersects(shapes[crossed[number]], shapely.point_on_surface(faces))
    # A shape that rounding has left without a face stays whole.
    whole = np.setdiff1d(np.arange(len(shapes)), crossed[number[inside]])
    return np.append(shapes[whole], faces[inside]), np.append(whole, crossed[number[inside]])

"""Land on which no synthetic point may fall: water, parks, airfields."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from geosynth.errors import InputError, Note, counted
from geosynth.geo.area import in_metres, inside, polygon_parts, polygons
from geosynth.geo.projection import Projection
from geosynth.io.read.geometries import read_geometries
from geosynth.io.read.source import locate
from geosynth.options import Settings
from geosynth.records import LOCATION, Array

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
        shapes, said = in_metres(found, projection, what)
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

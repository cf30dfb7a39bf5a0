"""Read the streets of the study area, and make a network of them. Nothing here learns from a record."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from geosynth import limits
from geosynth.errors import InputError, Note, counted
from geosynth.geo.area import shapes_in_metres
from geosynth.geo.projection import Projection
from geosynth.geo.streets.network import Network
from geosynth.geo.streets.noding import build_network
from geosynth.io.names import listed
from geosynth.io.read.layers import LINES, Geometries, read_geometries
from geosynth.io.read.source import OSM, File, Located, locate
from geosynth.io.read.vector import osm_tag, read_osm_ways
from geosynth.marks.labels import clean_labels, spell
from geosynth.marks.missing import MissingCodes, blank_labels
from geosynth.options import Settings
from geosynth.records import Array

_WHAT = "the streets"
# Streets so many metres beyond the area still count, since routes through it start there.
MARGIN = 1000.0
# It draws a warning if more than this share of the records is over so many metres from every street.
FAR_SHARE, FAR_METRES = 0.1, 100.0
_SAMPLE = 20_000


@dataclass(frozen=True)
class StreetLines:
    """Line strings in metres, as they were drawn. `road_class` holds their codes into `classes`."""

    lines: Array
    road_class: Array
    classes: tuple[str, ...]


def read_street_file(settings: Settings, own: CRS) -> Geometries:
    """All the lines of `settings.streets`. `own` is the points' CRS."""
    located = locate(settings.streets, _WHAT)
    if isinstance(located.data, File) and located.data.suffix in OSM:
        return read_osm_streets(located)
    return read_geometries(located, _WHAT, own, LINES, encoding=settings.encoding)


def read_streets(
    settings: Settings, area: Any, projection: Projection, missing: MissingCodes
) -> tuple[StreetLines, list[Note]]:
    """The lines of `settings.streets` that are in the area or near it."""
    found = read_street_file(settings, projection.crs)
    lines, notes = shapes_in_metres(found, projection, _WHAT)
    shapely.prepare(area)
    near = shapely.dwithin(area, lines, MARGIN) & (shapely.length(lines) > 0)
    if not shapely.intersects(area, lines[near]).any():
        raise InputError("No street lies in the study area. Check --streets, its CRS and --area.")
    if not near.all():
        far = counted(int((~near).sum()), "line")
        notes.append(Note(f"Left out of {_WHAT}: {far} with no length within {MARGIN:,.0f} m of the area."))
    return StreetLines(lines[near], *_classes(found, near, missing)), notes


def make_network(streets: StreetLines, land: Any, xy: Array) -> tuple[Network, list[Note]]:
    """The network, checked against the `land` that is not excluded and the records at `xy`."""
    network = build_network(streets.lines, streets.road_class, streets.classes)
    shapely.prepare(land)
    if not shapely.intersects(land, network.lines).any():
        raise InputError(
            "No street is left on which to place a point: all are excluded, or a mere few metres long. "
            "Check --streets, its units and --exclude."
        )
    sample = shapely.points(xy[:: 1 + len(xy) // _SAMPLE])
    served = np.unique(shapely.STRtree(network.lines).query(sample, "dwithin", FAR_METRES)[0])
    far = 1 - len(served) / len(sample)
    text = (
        f"{far:.0%} of the records are over {FAR_METRES:.0f} m from every street. They are kept, but check "
        "that --streets covers the whole area, with its minor roads."
    )
    return network, [Note(text, warning=True)] if far > FAR_SHARE else []


def _classes(found: Geometries, rows: Array, missing: MissingCodes) -> tuple[Array, tuple[str, ...]]:
    """The codes of the chosen `rows`, and the labels that they stand for."""
    if found.column is None:
        return np.zeros(rows.sum(), int), ("",)
    name = str(found.column.name)
    labels = clean_labels(blank_labels(found.column[rows], missing.of(name)), found.typed)
    used, codes = np.unique(labels.codes, return_inverse=True)
    remedy = "Name a column of road classes as FILE:COLUMN, or none."
    limits.check(f"road classes in '{name}'", len(used), limits.CLASSES, remedy)
    return codes, tuple("" if labels.levels[code] is None else spell(labels.levels[code]) for code in used)


# Which ways of an OpenStreetMap extract are streets.

ROAD_TAG = "highway"
_WITH_LINKS = ("motorway", "trunk", "primary", "secondary", "tertiary")
# Pavements, paths and cycle lanes are not among these. They run beside streets, and would make a junction of
# every crossing.
STREETS = (
    *_WITH_LINKS,
    *(f"{road}_link" for road in _WITH_LINKS),
    *("unclassified", "residential", "living_street", "pedestrian", "service", "busway", "road"),
)
# Service roads within one plot. Those in a tunnel are left out too: they serve garages under the streets.
PRIVATE_SERVICES = ("driveway", "parking_aisle", "drive-through")


def read_osm_streets(located: Located) -> Geometries:
    """The ways that are streets, with the tag that `located` names as its column, or else `highway`."""
    file, tag = located.data, located.column or ROAD_TAG
    ways = read_osm_ways(file, ROAD_TAG)
    private = osm_tag(ways, "service").isin(PRIVATE_SERVICES) | osm_tag(ways, "tunnel").isin(["yes"])
    is_street = ways[ROAD_TAG].isin(STREETS) & ~(private & (ways[ROAD_TAG] == "service"))
    if not is_street.any():
        raise InputError(
            f"There are no streets in {file.name}. It needs ways with a '{ROAD_TAG}' tag, and their nodes "
            "before them: export it again, or put it in order with osmium sort."
        )
    streets = ways[is_street].reset_index(drop=True)
    column = osm_tag(streets, tag).rename(tag)
    if column.isna().all():
        raise InputError(f"No street in {file.name} has the tag '{tag}'. Name another as FILE:TAG, or none.")
    text = f"Of the ways in {file.name}, {len(streets):,} are streets."
    if len(others := ways[ROAD_TAG][~is_street]):
        kinds = listed(sorted(others.replace("service", "private or underground service").unique()))
        text += f" Left out: {counted(len(others), 'other')} with a '{ROAD_TAG}' tag ({kinds})."
    return Geometries(streets.geometry.to_numpy(), streets.crs, column, False, (Note(text),))

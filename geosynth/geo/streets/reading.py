"""Read the streets of the study area, and make a network of them. Nothing here learns from a record."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from geosynth import limits
from geosynth.errors import InputError, Note, counted
from geosynth.geo.area import projected
from geosynth.geo.projection import Projection
from geosynth.geo.streets.network import Network
from geosynth.geo.streets.noding import build_network
from geosynth.io.read.geometries import LINES, Geometries, is_osm, read_geometries, read_osm_streets
from geosynth.io.read.source import locate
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
    if is_osm(located):
        return read_osm_streets(located)
    return read_geometries(located, _WHAT, own, LINES, encoding=settings.encoding)


def read_streets(
    settings: Settings, area: Any, projection: Projection, missing: MissingCodes
) -> tuple[StreetLines, list[Note]]:
    """The lines of `settings.streets` that are in the area or near it."""
    found = read_street_file(settings, projection.crs)
    lines, notes = projected(found, projection, _WHAT)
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

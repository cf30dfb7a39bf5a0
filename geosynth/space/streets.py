"""Read the streets of the study area as a network. Nothing here looks at a record."""

from typing import Any

import numpy as np
import shapely

from geosynth import limits
from geosynth.errors import InputError, Note
from geosynth.io.read.geometries import LINES, read_geometries
from geosynth.io.read.source import locate
from geosynth.marks.labels import clean_labels, spell
from geosynth.marks.missing import MissingCodes, blank_labels
from geosynth.network.graph import Network
from geosynth.network.noding import build_network
from geosynth.space.area import projected
from geosynth.space.projection import Projection

_WHAT = "the streets"
# Streets so many metres beyond the area still count, since routes through it start there.
MARGIN = 1000.0


def read_streets(
    source: Any, area: Any, projection: Projection, missing: MissingCodes
) -> tuple[Network, list[Note]]:
    found = read_geometries(locate(source, _WHAT), _WHAT, projection.crs, LINES)
    shapes, notes = projected(found, projection, _WHAT)
    codes = np.zeros(len(shapes), int)
    classes: tuple[str, ...] = ("",)
    if found.column is not None:
        name = str(found.column.name)
        labels = clean_labels(blank_labels(found.column, missing.of(name)), found.typed)
        remedy = "Name a column of road classes as FILE:COLUMN, or none."
        limits.check(f"road classes in '{name}'", len(labels.levels), limits.CLASSES, remedy)
        codes, classes = labels.codes, tuple("" if one is None else spell(one) for one in labels.levels)
    lines, row = shapely.get_parts(shapes, return_index=True)
    shapely.prepare(area)
    if not (shapely.intersects(area, lines) & (shapely.length(lines) > 1)).any():
        raise InputError("No street lies in the study area. Check --streets, its CRS and --area.")
    near = shapely.dwithin(area, lines, MARGIN)
    return build_network(lines[near], codes[row[near]], classes), notes

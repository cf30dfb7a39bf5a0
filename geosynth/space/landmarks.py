"""Public things whose distance may matter: an incinerator, a pump, a motorway."""

from dataclasses import dataclass
from typing import Any

import shapely

from geosynth.errors import Note
from geosynth.io.read.geometries import ANY_SHAPES, read_geometries
from geosynth.io.read.source import locate
from geosynth.records import Array
from geosynth.space.area import projected
from geosynth.space.projection import Projection


@dataclass(frozen=True, eq=False)
class Landmark:
    """The points, lines or polygons of one `--distance-to`, in metres."""

    shapes: Array

    def distance(self, xy: Array) -> Array:
        """Metres to the nearest shape; zero inside a polygon."""
        tree = shapely.STRtree(self.shapes)
        return tree.query_nearest(shapely.points(xy), return_distance=True, all_matches=False)[1]


def read_landmark(name: str, source: Any, area: Any, projection: Projection) -> tuple[Landmark, list[Note]]:
    what = f"the source '{name}'"
    found = read_geometries(locate(source, what), what, projection.crs, ANY_SHAPES)
    shapes, notes = projected(found, projection, what)
    return Landmark(shapes[~shapely.is_empty(shapes)]), notes

"""Public things whose distance may matter: an incinerator, a pump, a motorway."""

import copy
import keyword
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from pyproj import CRS
from scipy.spatial import KDTree

from geosynth.errors import InputError, Note
from geosynth.io.read.geometries import ANY_SHAPES, Geometries, NoShapesError, read_geometries
from geosynth.io.read.names import squash
from geosynth.io.read.points import GOOD, read_points
from geosynth.io.read.source import Located, locate
from geosynth.records import Array
from geosynth.settings import Settings
from geosynth.space import placing
from geosynth.space.area import inside, polygon_parts, projected, single_parts
from geosynth.space.projection import Projection
from geosynth.space.segments import Segments

# In a formula these are the coordinates.
AXES = ("x", "y")
# A source further from the area than the area is wide, and than so many metres, is doubted; or is refused.
DOUBTFUL_METRES, IMPOSSIBLE_METRES = 20_000.0, 300_000.0


@dataclass(frozen=True, eq=False)
class Landmark:
    """The points, lines or polygons of one `--distance-to`, in metres."""

    shapes: Array

    def distance(self, xy: Array) -> Array:
        """Metres to the nearest shape; zero inside a polygon."""
        points, segments, ground = self._parts
        found = np.zeros(len(xy))
        # Threads must not share a prepared geometry.
        rows = slice(None) if ground.is_empty else ~inside(copy.copy(ground), xy)
        found[rows] = segments.distance(xy[rows])
        return np.minimum(found, KDTree(points).query(xy)[0]) if len(points) else found

    @cached_property
    def _parts(self) -> tuple[Array, Segments, Any]:
        """The points, the segments of the lines and outlines, and the polygons united."""
        parts = single_parts(self.shapes)
        points, lines, areas = (parts[shapely.get_dimensions(parts) == dimension] for dimension in range(3))
        ground = shapely.union_all(areas)
        outlines = shapely.get_rings(polygon_parts(ground))
        return shapely.get_coordinates(points), Segments.of(np.append(lines, outlines)), ground


def check_source_names(names: Collection[Any], marks: Collection[str]) -> None:
    """A name stands for its distance in formulas, beside the `marks` and the coordinates."""
    taken = {squash(name) for name in (*AXES, *marks)}
    for name in names:
        if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
            raise InputError(
                f"'{name}' in --distance-to could not be written in a formula. Use letters, digits and "
                "underscores, beginning with a letter, as in main_road=roads.gpkg."
            )
        if squash(name) in taken:
            raise InputError(
                f"'{name}' in --distance-to is also the name of a mark, a coordinate or another source. "
                f"Choose another, such as to_{name}."
            )
        taken.add(squash(name))


def read_landmark(
    name: str, settings: Settings, area: Any, projection: Projection
) -> tuple[Landmark, list[Note]]:
    """Those shapes of the source `name` that could be the nearest to a place in the area."""
    what = f"the source '{name}'"
    located = locate(settings.distance_to[name], what)
    try:
        found = read_geometries(located, what, projection.crs, ANY_SHAPES, encoding=settings.encoding)
    except NoShapesError:
        found = _table_of_points(located, what, settings, projection.crs)
    shapes, notes = projected(found, projection, what)
    shapes = single_parts(shapes)
    if not len(shapes):
        raise InputError(f"The shapes of {what} have no length or area. Mend them in a GIS.")
    if shapely.covers(shapes, area).any():
        raise InputError(
            f"The study area lies wholly inside {what}, so the distance is zero everywhere. "
            "For the distance to its edge, give its outline as lines."
        )
    # The area's box is quick to measure from, and no place in the area is further than its diagonal.
    gaps = shapely.distance(area.envelope, shapes)
    width = float(np.hypot(*np.ptp(np.reshape(area.bounds, (2, 2)), axis=0)))
    notes += _check_near(gaps.min(), width, what)
    return Landmark(shapes[gaps <= gaps.min() + width]), notes


def _table_of_points(located: Located, what: str, settings: Settings, own: CRS) -> Geometries:
    points = read_points(located, what, settings, lambda columns: [], crs=own)
    crs, notes = placing.other_crs(points, own, what)
    if not len(points.good):
        raise InputError(f"No row of {what} can be used ({placing.tally(points.reasons)}). Check the file.")
    if (points.reasons != GOOD).any():
        notes.append(Note(f"Left out of {what}: {placing.tally(points.reasons)}.", warning=True))
    return Geometries(shapely.points(points.good), crs, None, True, (*points.notes, *notes))


def _check_near(gap: float, width: float, what: str) -> list[Note]:
    text = (
        f"All of {what} is {gap / 1000:,.0f} km or more from the study area. "
        "Check its CRS, and that x is the longitude or easting."
    )
    if gap > max(width, IMPOSSIBLE_METRES):
        raise InputError(text)
    return [Note(text, warning=True)] if gap > max(width, DOUBTFUL_METRES) else []

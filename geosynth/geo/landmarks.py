"""The sources of `--distance-to`: public things such as an incinerator, a pump or a motorway."""

import copy
import keyword
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import shapely
from pyproj import CRS
from scipy.spatial import KDTree

from geosynth.errors import InputError, Note
from geosynth.geo import georeferencing
from geosynth.geo.area import inside, polygon_parts, shapes_in_metres, single_parts
from geosynth.geo.projection import Projection
from geosynth.geo.quadtree import morton_keys
from geosynth.io.names import squash
from geosynth.io.read.layers import ANY_SHAPES, Geometries, NoShapesError, read_geometries
from geosynth.io.read.points import GOOD, read_points, tally
from geosynth.io.read.source import Located, locate
from geosynth.options import Settings
from geosynth.records import Array, chunks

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
    def _parts(self) -> tuple[Array, "Segments", Any]:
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
    shapes, notes = shapes_in_metres(found, projection, what)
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
    crs, notes = georeferencing.other_crs(points, own, what)
    if not len(points.good):
        raise InputError(f"No row of {what} can be used ({tally(points.reasons)}). Check the file.")
    if (points.reasons != GOOD).any():
        notes.append(Note(f"Left out of {what}: {tally(points.reasons)}.", warning=True))
    return Geometries(shapely.points(points.good), crs, None, True, (*points.notes, *notes))


def _check_near(gap: float, width: float, what: str) -> list[Note]:
    text = (
        f"All of {what} is {gap / 1000:,.0f} km or more from the study area. "
        "Check its CRS, and that x is the longitude or easting."
    )
    if gap > max(width, IMPOSSIBLE_METRES):
        raise InputError(text)
    return [Note(text, warning=True)] if gap > max(width, DOUBTFUL_METRES) else []


# The exact distance from many points to the nearest of many straight segments.
#
# The points are sorted into a quadtree. Going down it, each cell keeps only those of its parent's segments
# that could be the nearest to one of its points, and few are left to measure.

LEVELS = 16
POINTS_AT_ONCE = 50_000
# Points are measured one by one once they have this few segments each, on average.
FEW_SEGMENTS = 10


@dataclass(frozen=True, eq=False)
class Segments:
    """Each runs from `start` by `step`. Positions are complex numbers, x + iy."""

    start: Array
    step: Array

    @classmethod
    def of(cls, lines: Array) -> Self:
        """The segments of some line strings or rings."""
        xy, line = shapely.get_coordinates(lines, return_index=True)
        start, step = (xy @ [1, 1j])[:-1], np.diff(xy @ [1, 1j])
        real = (np.diff(line) == 0) & (step != 0)
        return cls(start[real], step[real])

    def distance(self, xy: Array) -> Array:
        """To the nearest segment; infinite if there is none."""
        found = np.full(len(xy), np.inf)
        if len(xy) and len(self.start):
            codes = _quadtree_codes(xy)
            for rows in chunks(np.argsort(codes), POINTS_AT_ONCE):
                found[rows] = self._descend(xy[rows], codes[rows])
        return found

    def _descend(self, xy: Array, codes: Array) -> Array:
        """A cell is a run of the sorted points, known by its first. Its segments are a run of `segment`."""
        firsts, counts, segment = np.array([0]), np.array([len(self.start)]), np.arange(len(self.start))
        x, y = xy.T.copy()
        for shift in range(2 * LEVELS, -1, -2):
            if counts @ np.diff(firsts, append=len(xy)) <= FEW_SEGMENTS * len(xy):
                break
            cells = np.flatnonzero(np.diff(codes >> shift, prepend=-1))
            counts, segment = _inherited(firsts, counts, segment, cells)
            low, high = (
                end.reduceat(x, cells) + 1j * end.reduceat(y, cells) for end in (np.minimum, np.maximum)
            )
            kept = self._contenders((low + high) / 2, np.abs(high - low) / 2, counts, segment)
            firsts, counts, segment = cells, np.add.reduceat(kept, _starts(counts)), segment[kept]
        # Points that share a place have one answer, however many segments tie for it.
        places = x + 1j * y
        new = np.append(True, places[1:] != places[:-1])
        counts, segment = _inherited(firsts, counts, segment, np.flatnonzero(new))
        distance = np.abs(self._offset(np.repeat(places[new], counts), segment))
        return np.minimum.reduceat(distance, _starts(counts))[new.cumsum() - 1]

    def _contenders(self, centre: Array, radius: Array, counts: Array, segment: Array) -> Array:
        """Whether each of a cell's segments could be the nearest within `radius` of its `centre`.

        The distance to a segment is convex, so it lies above its tangent plane at the centre. That to the one
        which is nearest at the centre, d, lies at most radius² / 2d above its own.
        """
        cell = np.repeat(np.arange(len(counts)), counts)
        offset = self._offset(centre[cell], segment)
        distance = np.maximum(np.abs(offset), 1e-9)
        least = np.minimum.reduceat(distance, _starts(counts))[cell]
        nearest, slope = np.empty(len(counts), int), offset / distance
        nearest[cell[distance == least]] = np.flatnonzero(distance == least)
        gain_per_metre = np.abs(slope - slope[nearest[cell]]) + radius[cell] / (2 * least)
        return distance - least <= radius[cell] * np.minimum(gain_per_metre, 2)

    def _offset(self, places: Array, segment: Array) -> Array:
        """From the nearest point of each segment to its place."""
        offset, step = places - self.start[segment], self.step[segment]
        return offset - step * np.clip((offset / step).real, 0, 1)


def _inherited(firsts: Array, counts: Array, segment: Array, cells: Array) -> tuple[Array, Array]:
    """The counts and segments of smaller `cells`, each with all that its parent has."""
    parent = np.searchsorted(firsts, cells, side="right") - 1
    own = counts[parent]
    return own, segment[np.arange(own.sum()) + np.repeat(_starts(counts)[parent] - _starts(own), own)]


def _starts(counts: Array) -> Array:
    return counts.cumsum() - counts


def _quadtree_codes(xy: Array) -> Array:
    """Two bits for each level, which name the quarter that a point is in."""
    side = max(np.ptp(xy, axis=0).max(), 1.0)
    return morton_keys(((xy - xy.min(axis=0)) / side * (2**LEVELS - 1)).astype(np.int64))

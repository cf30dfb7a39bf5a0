"""Distances to detailed shapes, at a cost that does not follow their number of vertices."""

import numpy as np
import shapely

from geosynth.records import Array, chunks
from geosynth.space.lookup import PolygonMap

# A search for the nearest is quickest in a tree whose nodes have few children.
_CHILDREN = 4
_CHUNK = 100_000


class ShapeIndex:
    """Points, lines and polygons in metres, cut into single segments, since a tree opens a shape whole."""

    def __init__(self, shapes: Array) -> None:
        parts = shapely.get_parts(shapely.get_parts(shapes))
        points, lines, polygons = (parts[shapely.get_dimensions(parts) == kind] for kind in range(3))
        xy, line = shapely.get_coordinates(np.append(lines, shapely.get_rings(polygons)), return_index=True)
        segments = shapely.linestrings(np.stack([xy[:-1], xy[1:]], axis=1)[line[:-1] == line[1:]])
        self._tree = shapely.STRtree(np.append(points, segments), _CHILDREN)
        self._zero_inside = PolygonMap(polygons, np.zeros(len(polygons)))

    def distance(self, xy: Array) -> Array:
        """Metres to the nearest shape; zero inside a polygon."""
        metres = self._zero_inside.at(xy)
        for rows in chunks(np.flatnonzero(np.isnan(metres)), _CHUNK):
            points = shapely.points(xy[rows])
            metres[rows] = shapely.distance(points, self._tree.geometries[self._tree.nearest(points)])
        return metres

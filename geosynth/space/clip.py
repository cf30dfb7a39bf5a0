"""Rectangles clipped to the study area, and points drawn evenly within what is left of them."""

import numpy as np
import shapely

from geosynth.records import Array
from geosynth.space.area import polygons


def clip(area: shapely.Geometry, centre: Array, size: Array) -> tuple[Array, Array]:
    """Each rectangle's area inside, and its part inside where that is not the whole (else None)."""
    shapely.prepare(area)
    boxes = shapely.box(*(centre - size / 2).T, *(centre + size / 2).T)
    whole = shapely.contains(area, boxes)
    cut = np.flatnonzero(~whole & shapely.intersects(area, boxes))
    parts = np.full(len(boxes), None, object)
    _intersect(area, boxes, cut, parts)
    inside = np.where(whole, size.prod(axis=1), 0.0)
    inside[cut] = shapely.area(parts[cut])
    return inside, parts


def _intersect(area: shapely.Geometry, boxes: Array, rows: Array, parts: Array) -> None:
    """Halve the work until the outline is short, since an overlay costs as much as the whole outline."""
    if len(rows) <= 16 or shapely.get_num_coordinates(area) < 60:
        parts[rows] = shapely.intersection(area, boxes[rows])
        return
    bounds = shapely.bounds(boxes[rows])
    order = np.argsort(bounds[:, int(np.ptp(bounds[:, 1]) > np.ptp(bounds[:, 0]))], kind="stable")
    for half in np.array_split(rows[order], 2):
        _intersect(polygons(area & shapely.box(*shapely.total_bounds(boxes[half]))), boxes, half, parts)


def triangulate(parts: Array) -> tuple[Array, Array]:
    """The (n, 3, 2) corners of triangles that fill the parts, and the part of each, in order."""
    pieces, owner = shapely.get_parts(parts, return_index=True)
    polygon = shapely.get_type_id(pieces) == 3
    triangles, piece = shapely.get_parts(
        shapely.constrained_delaunay_triangles(pieces[polygon]), return_index=True
    )
    return shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3], owner[polygon][piece]

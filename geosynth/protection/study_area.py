"""The study area is published, so its boundary must show no record."""

from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from geosynth.errors import InputError, Note
from geosynth.io.read.geometries import Geometries
from geosynth.records import Array
from geosynth.space.area import distinct, polygon_parts, position_keys
from geosynth.space.projection import Projection, repair, transform

SMALLEST_CELL_METRES = 1000.0
PLACES_PER_CELL = 5


def coarse_area(xy: Array, what: str) -> Any:
    """Large square cells, on a round lattice, with several distinct places in or beside them.

    A record far from the rest, or a pile of them at one place, neither adds a cell nor sets their size.
    """
    places = distinct(xy)[0]
    trim = min(max(1, len(places) // 20), (len(places) - 1) // 2)
    ordered = np.sort(places, axis=0)
    options = []
    across = np.clip(np.sqrt(len(places) / 10), 1, 6)
    for side in _round_lengths((ordered[-1 - trim] - ordered[trim]).max() / across):
        cells, counts = distinct(np.floor(places / side))
        kept = _busy(cells, counts)
        if len(kept):
            options.append((side, kept, counts[np.isin(position_keys(cells), position_keys(kept))].sum()))
    # Cells grow only if that takes in several more places.
    for side, kept, held in options:
        if held > max(option[2] for option in options) - PLACES_PER_CELL:
            return _without_holes(_squares(kept, side))
    raise InputError(
        f"{what.capitalize()} are at too few places to draw an area that hides them. Give --area."
    )


def area_to_publish(
    area: Any, polygons: Geometries | None, projection: Projection, xy: Array, private: bool = False
) -> tuple[Any, list[Note]]:
    """The area in the points' CRS, or a coarse one if it was drawn through `xy`, the records in that CRS.

    For a `private` release such an area is refused: it is no public layer.
    """
    notes = []
    if polygons is not None:
        crs = polygons.crs or projection.crs
        corners = shapely.get_coordinates(polygons.geometries)
        centimetre = 1e-7 if crs.is_geographic else 0.01 / max(crs.axis_info[0].unit_conversion_factor, 1)
        xy = transform(xy, projection.crs, crs)
        if _drawn_through(corners, xy[np.isfinite(xy).all(axis=1)], centimetre):
            if private:
                raise InputError(
                    "The area runs through real records, as their hull or bounding box does, which would "
                    "break the guarantee of --epsilon. Give --area an official boundary."
                )
            area = _covering_cells(area)
            text = (
                "The area runs through real records, as their hull or bounding box does, so a coarse outline "
                "is published instead. Synthetic points still trace it: give --area an official boundary."
            )
            notes.append(Note(text, warning=True))
    return repair(projection.geometry_from_metres(area)), notes


def _covering_cells(area: Any) -> Any:
    """The large cells, on a round lattice, that `area` reaches into."""
    low, high = np.reshape(area.bounds, (2, 2))
    side = _round_lengths((high - low).max() / 12)[0]
    first, last = np.floor(low / side), np.floor(high / side)
    cells = first + np.indices((last - first + 1).astype(int)).reshape(2, -1).T
    boxes = shapely.box(*(cells * side).T, *((cells + 1) * side).T)
    return _squares(cells[shapely.intersects(area, boxes)], side)


def _drawn_through(vertices: Array, xy: Array, tolerance: float) -> bool:
    """Whether records mark out a boundary, as they do their hull or their bounding box."""
    corners = distinct(vertices)[0]
    reach = np.abs([corners.min(axis=0) - xy.min(axis=0), corners.max(axis=0) - xy.max(axis=0)])
    distance, nearest = KDTree(corners).query(xy, distance_upper_bound=tolerance)
    on_records = len(np.unique(nearest[np.isfinite(distance)]))
    return bool((reach < tolerance).all()) or on_records >= max(3, len(corners) / 4)


def _round_lengths(least: float) -> list[float]:
    """The first few of 1, 2, 5, 10, ... km that reach `least` metres."""
    lengths = (SMALLEST_CELL_METRES * step * 10**power for power in range(7) for step in (1, 2, 5))
    return [length for length in lengths if length >= least][:3]


def _busy(cells: Array, counts: Array) -> Array:
    """The cells that hold enough places together with their eight neighbours."""
    around = np.indices((3, 3)).reshape(2, -1).T - 1
    near = (cells[:, None] + around).reshape(-1, 2)
    _, first, owner = np.unique(position_keys(near), return_index=True, return_inverse=True)
    return near[first[np.bincount(owner, np.repeat(counts, len(around))) >= PLACES_PER_CELL]]


def _squares(cells: Array, side: float) -> Any:
    return shapely.union_all(shapely.box(*(cells * side).T, *((cells + 1) * side).T)).simplify(0)


def _without_holes(area: Any) -> Any:
    return shapely.union_all(shapely.polygons(shapely.get_exterior_ring(polygon_parts(area))))

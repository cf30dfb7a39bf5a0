"""Bands of distance from a source, and their areas."""

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely

from geosynth import seeds
from geosynth.records import Array

# Metres from each place to one source.
Distance = Callable[[Array], Array]

MOST_BANDS, FEWEST_IN_BAND = 6, 30
# The first band reaches so many metres at least, since nobody studies less.
NARROWEST = 10.0
# Areas are summed over a grid of so many cells a side. A cell is cut in four while it is over this share of
# its distance from the source, unless more than so many would be.
FIRST_CELLS, CELL_OF_DISTANCE, MOST_CUT = 100, 0.05, 5000
_QUARTERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


def band_edges(metres: Array) -> Array:
    """Round distances. Effects are steepest at the source, so the bands hold more records as they go out."""
    ordered, edges, taken = np.sort(_blunt(metres)), [], 0
    for rank in np.geomspace(FEWEST_IN_BAND, max(len(ordered), FEWEST_IN_BAND), MOST_BANDS)[:-1]:
        last = max(int(rank), taken + FEWEST_IN_BAND)
        if last > len(ordered):
            break
        edge = _round_up(max(ordered[last - 1], NARROWEST))
        taken = int(ordered.searchsorted(edge, "right"))
        if len(ordered) - taken >= FEWEST_IN_BAND:
            edges.append(edge)
    return np.array(edges)


def band_of(metres: Array, edges: Array) -> Array:
    return edges.searchsorted(_blunt(metres))


def _blunt(metres: Array) -> Array:
    """To the decimetre, so that rounding does not decide the band of a junction that lies on an edge."""
    return metres.round(1)


def _round_up(metres: float) -> float:
    """To two figures."""
    unit = 10 ** np.floor(np.log10(metres) - 1)
    return float(np.ceil(metres / unit) * unit)


def band_areas(area: Any, distance: Distance, edges: Array) -> Array:
    """The square metres of `area` in each band, estimated from one random place in each cell."""
    low, high = np.reshape(area.bounds, (2, 2))
    side, rng, areas = (high - low) / FIRST_CELLS, seeds.fixed(), np.zeros(len(edges) + 1)
    corners = low + side * np.indices((FIRST_CELLS, FIRST_CELLS)).reshape(2, -1).T
    narrowest = edges.min(initial=np.inf)
    shapely.prepare(area)
    while len(corners):
        # The centre decides the cut: if the random place did, those that are kept would lie too far out.
        cut = side.max() > CELL_OF_DISTANCE * np.maximum(distance(corners + side / 2), narrowest)
        cut &= cut.sum() <= MOST_CUT
        xy = corners[~cut] + side * rng.random(corners[~cut].shape)
        bands = band_of(distance(xy[shapely.intersects_xy(area, xy)]), edges)
        areas += side.prod() * np.bincount(bands, minlength=len(areas))
        side = side / 2
        corners = (corners[cut, None] + side * _QUARTERS).reshape(-1, 2)
    return areas

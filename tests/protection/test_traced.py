"""Layers that were drawn from the records are refused, and public ones are not."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import distance_matrix

from tests.cases import SQUARE, at, box, layer, refusal, said, scatter, study

DRAWN = "drawn from the confidential points"
ACROSS = 25
_RNG = np.random.default_rng(0)
_NODES = at(*(200 + 150 * np.indices((ACROSS, ACROSS)).reshape(2, -1).T)) + _RNG.uniform(
    -20, 20, (ACROSS**2, 2)
)
_GRID = _NODES.reshape(ACROSS, ACROSS, 2)
_ENDS = np.concatenate(
    [np.stack([one[1:], one[:-1]], axis=2).reshape(-1, 2, 2) for one in (_GRID, _GRID.swapaxes(0, 1))]
)
_CLOSES = np.stack([_NODES[::3], _NODES[::3] + 40], axis=1)
# A public town: a crooked grid with some dead ends, a row for each block.
BLOCKS = shapely.linestrings(np.concatenate([_ENDS, _CLOSES]))
NODES = np.concatenate([_NODES, _CLOSES[:, 1]])


def records(xy):
    return layer(shapely.points(xy))


def on_lines(count, seed=1, along=None):
    rng = np.random.default_rng(seed)
    along = rng.random(count) if along is None else along
    return shapely.get_coordinates(
        shapely.line_interpolate_point(rng.choice(BLOCKS, count), along, normalized=True)
    )


def at_nodes(count, replace=True):
    return np.random.default_rng(2).choice(NODES, count, replace=replace)


HOMES = on_lines(400) + np.random.default_rng(3).normal(0, 10, (400, 2))
POINTS = shapely.points(HOMES)
TOWN = shapely.multilinestrings(BLOCKS)


def snapped(count):
    """A point beyond a dead end goes to its very tip."""
    return shapely.get_coordinates(shapely.shortest_line(TOWN, shapely.points(scatter(count, 8))))[::2]


def triangulation():
    return shapely.get_parts(shapely.delaunay_triangles(shapely.multipoints(HOMES), only_edges=True))


def spanning_tree():
    return shapely.linestrings(
        HOMES[np.transpose(minimum_spanning_tree(distance_matrix(HOMES, HOMES)).nonzero())]
    )


def stubs(start, stop):
    return shapely.linestrings(np.stack([HOMES + start, HOMES + stop], axis=1))


TRACED_STREETS = {
    "path": lambda: [shapely.LineString(HOMES)],
    "path with extra vertices": lambda: [shapely.LineString(HOMES).segmentize(20)],
    "triangulation": triangulation,
    "spanning tree": spanning_tree,
    "stubs": lambda: stubs(0, 10),
    "centred stubs": lambda: stubs(-60, 60),
    "town and triangulation": lambda: [*BLOCKS, *triangulation()],
    "town and centred stubs": lambda: [*BLOCKS, *stubs(-8, 8)],
    "town and driveways": lambda: [*BLOCKS, *shapely.shortest_line(POINTS, TOWN)],
    "town and some driveways": lambda: [*BLOCKS, *shapely.shortest_line(POINTS[:120], TOWN)],
    "nearest blocks": lambda: BLOCKS[np.unique(shapely.STRtree(BLOCKS).nearest(POINTS))],
    "blocks within 30 m": lambda: BLOCKS[shapely.dwithin(BLOCKS, shapely.multipoints(HOMES), 30)],
    "streets cut to buffers": lambda: [TOWN & shapely.multipoints(HOMES).buffer(25)],
}


@pytest.mark.parametrize("name", TRACED_STREETS)
def test_streets_from_the_records_are_refused(name):
    message = refusal(records(HOMES), streets=layer(TRACED_STREETS[name]()).to_crs(4326))
    assert DRAWN in message and "--streets" in message


PUBLIC = {
    "homes": lambda: HOMES,
    "few, at junctions": lambda: at_nodes(60),
    "at most junctions": lambda: at_nodes(2 * len(NODES)),
    "at nearly all junctions": lambda: at_nodes(4 * len(NODES)),
    "at every junction": lambda: at_nodes(20 * len(NODES)),
    "one at most junctions": lambda: at_nodes(int(0.8 * len(NODES)), replace=False),
    "half at junctions": lambda: np.concatenate([at_nodes(1500), on_lines(1500)]),
    "on nearly all centre lines": lambda: on_lines(3 * len(BLOCKS)),
    "snapped to the nearest street": lambda: snapped(2000),
    "few, snapped": lambda: snapped(500),
    "at the middles of blocks": lambda: on_lines(2 * len(BLOCKS), along=0.5),
}


@pytest.mark.parametrize("name", PUBLIC)
def test_records_on_public_streets_and_sources_are_not(name):
    found = study(
        records(PUBLIC[name]()), streets=layer(BLOCKS), distance_to={"lights": records(_NODES[::2])}
    )
    assert len(found.network.junctions) > 600


def test_nor_are_records_on_the_vertices_of_a_detailed_survey():
    rng = np.random.default_rng(4)
    tracks = shapely.transform(
        shapely.segmentize(BLOCKS[:300], 5), lambda xy: xy + rng.normal(0, 0.3, xy.shape)
    )
    assert study(records(rng.choice(shapely.get_coordinates(tracks), 5000)), streets=layer(tracks)).network


def test_repeated_visits_hide_nothing():
    visits = records(np.repeat(HOMES, 3, axis=0)).assign(who=np.repeat(np.arange(len(HOMES)), 3))
    for options in {"person": "who"}, {}:
        assert DRAWN in refusal(visits, streets=layer(spanning_tree()), **options)


@pytest.mark.parametrize(
    "shapes",
    [
        POINTS,
        POINTS[:30],
        shapely.points(HOMES.round()),
        shapely.buffer(POINTS, 20),
        [shapely.LineString(HOMES)],
    ],
    ids=["all", "some", "rounded", "buffers", "path"],
)
def test_a_source_made_of_records_is_refused(shapes):
    message = refusal(records(HOMES), distance_to={"cases": layer(shapes)})
    assert DRAWN in message and "--distance-to" in message


def test_a_source_at_one_record_draws_a_warning():
    assert "is at a real record" in said(study(records(HOMES), distance_to={"first": POINTS[0]}), True)
    assert "real record" not in said(study(records(HOMES), distance_to={"pump": shapely.Point(NODES[0])}))


def cells_without_records():
    corners = at(*(100 * np.indices((40, 40)).reshape(2, -1).T))
    cells = shapely.box(*corners.T, *(corners + 100).T)
    return cells[~shapely.intersects(cells, shapely.multipoints(HOMES))]


TRACED_LAND = {
    "all but buffers": lambda: [SQUARE - shapely.multipoints(HOMES).buffer(30)],
    "all but wide buffers": lambda: [SQUARE - shapely.multipoints(HOMES).buffer(200)],
    "all but squares": lambda: [SQUARE - shapely.union_all(shapely.buffer(POINTS, 40, cap_style="square"))],
    "empty cells": cells_without_records,
    "holes at some records": lambda: shapely.buffer(POINTS[:60], 15),
}


@pytest.mark.parametrize("name", TRACED_LAND)
def test_excluded_land_that_traces_the_records_is_refused(name):
    message = refusal(records(HOMES), exclude=[layer(TRACED_LAND[name]()), box(0, 0, 50, 50)])
    assert DRAWN in message and "--exclude" in message


def test_public_land_around_the_records_is_not():
    beyond_the_streets = SQUARE - TOWN.buffer(20, quad_segs=2)
    assert study(records(at_nodes(2500)), exclude=beyond_the_streets).excluded_records == 0
    rng = np.random.default_rng(5)
    islands = shapely.buffer(shapely.points(_NODES), 30, quad_segs=2)
    homes = rng.choice(_NODES, 2000) + rng.uniform(-15, 15, (2000, 2))
    assert study(records(homes), exclude=SQUARE - shapely.multipolygons(islands)).excluded_records == 0
    ponds = layer(shapely.buffer(shapely.points(scatter(200, 6)), 20))
    assert study(pd.concat([records(HOMES)] * 2), exclude=ponds).land.area < SQUARE.area

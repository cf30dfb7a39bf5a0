"""Meshes, clipped cells and regions, against exact geometry."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from geosynth.geo import quadtree, regions
from geosynth.geo.support.cells import CellSites
from geosynth.protection import resolution
from geosynth.randomness import choose
from tests.chance import FALSE_ALARM
from tests.town import ISLAND, LAKE, ORIGIN, SHAPE, places

QUICK = settings(derandomize=True, deadline=None, max_examples=15)


def adapt(area, xy, finest, most):
    return resolution.adapt(quadtree.Quadtree.covering(area, finest), area, xy, finest, most)


@QUICK
@given(st.integers(0, 1000), st.integers(10, 3000), st.floats(20, 900), st.integers(60, 800))
def test_the_mesh_tiles_the_area_and_respects_its_limits(seed, size, finest, most):
    xy = places(np.random.default_rng(seed), size)
    cells = adapt(SHAPE, xy, finest, most)
    assert len(cells) <= most
    assert cells.side.min() >= 0.999 * finest
    assert shapely.area(shapely.intersection(cells.boxes(), SHAPE)).sum() == pytest.approx(SHAPE.area)
    assert shapely.intersects_xy(cells.boxes()[cells.locate(xy)], xy).all()


def test_cells_follow_the_records_but_not_a_lone_one():
    rng, county = np.random.default_rng(1), shapely.box(0, 0, 1e5, 1e5)
    city, lone = rng.normal(2e4, 800, (3000, 2)), np.array([[8.1e4, 7.7e4]])
    cells, with_lone = (adapt(county, xy, 50, 2600) for xy in (city, np.vstack([city, lone])))
    assert np.median(cells.side[cells.locate(city)]) < 120
    assert cells.side[cells.locate(lone)] > 10_000
    np.testing.assert_array_equal(cells.centre, with_lone.centre)


def test_coincident_records_do_not_shrink_the_automatic_scale():
    xy = places(np.random.default_rng(2), 800)
    assert resolution.automatic_scale(np.repeat(xy, 30, axis=0)) == resolution.automatic_scale(xy) > 25
    assert resolution.automatic_scale(xy[0] + 1e-3 * (xy - xy[0])) == 25


@pytest.mark.parametrize("across", [3, 50])
def test_points_are_even_over_the_clipped_cells(across):
    cells, rng = CellSites.grid(SHAPE, across), np.random.default_rng(3)
    assert cells.weight.sum() == pytest.approx(SHAPE.area)
    xy = cells.anywhere_in(choose(cells.weight, 120_000, rng), rng)
    assert shapely.intersects_xy(SHAPE, xy).all()
    for part in ISLAND, LAKE.buffer(60) - LAKE, shapely.box(*(ORIGIN + 100), *(ORIGIN + 433)):
        assert (
            stats.binomtest(int(shapely.contains_xy(part, xy).sum()), len(xy), part.area / SHAPE.area).pvalue
            > FALSE_ALARM / 3
        )


@QUICK
@given(st.integers(0, 1000), st.integers(500, 2500), st.booleans())
def test_the_regions_shares_fill_every_place_once(seed, most, given_polygons):
    rng = np.random.default_rng(seed)
    xy = places(rng, 4000)
    tracts = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(places(rng, 12))))[1:]
    tiles = regions.tile(SHAPE, xy, tracts if given_polygons else None, most, 30)
    assert len(tiles) > 1
    stretches = np.array([regions.shares(tiles, own, xy) for own in range(len(tiles))])
    np.testing.assert_allclose(stretches[1:, 0], stretches[:-1, 1], atol=1e-12)
    np.testing.assert_allclose(stretches[-1, 1], 1)
    for tile, (low, high) in zip(tiles, stretches, strict=True):
        assert len(regions.within(tile.core, xy)) >= 0.9 * regions.SMALL * most
        assert shapely.intersects_xy(tile.reach, xy[high > low]).all()


def test_tile_edges_do_not_move_with_the_records():
    rng = np.random.default_rng(4)
    xy = places(rng, 4000)
    first, second = (
        regions.tile(SHAPE, one, None, 1500, 30) for one in (xy, xy + rng.normal(0, 0.5, xy.shape))
    )
    assert len(first) > 2
    assert first == second


def test_an_area_of_many_small_plots_gets_a_mesh():
    corners = np.random.default_rng(5).uniform(0, 50_000, (400, 2))
    plots = shapely.union_all(shapely.box(*corners.T, *(corners + 40).T))
    assert len(adapt(plots, corners + 20, 200, 300)) <= 300

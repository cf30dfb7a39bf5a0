"""Zones become sheets without overlaps, and sites are cut so that none straddles a border."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from scipy import stats

from geosynth.geo.layers import Places
from geosynth.geo.quadtree import Quadtree
from geosynth.geo.streets.support import OFFSET_EDGES, Offsets, StreetSites
from geosynth.geo.support import domain as domains
from geosynth.geo.support.base import PointSites
from geosynth.geo.support.cells import CellSites
from geosynth.geo.support.domain import Domain
from geosynth.geo.support.mesh import Mesh
from geosynth.geo.support.placement import ExpectedCounts, place
from geosynth.geo.zones import Sheet, Zoning, sheets_of, zones_at
from tests.chance import FALSE_ALARM

SQUARE = shapely.box(0, 0, 1000, 1000)
HALVES = Sheet((shapely.box(0, 0, 437, 1000),), fills_gaps=False)


def places(*shapes):
    return Places(tuple(range(len(shapes))), shapes)


def discs(rng, count):
    return shapely.buffer(shapely.points(rng.uniform(0, 1000, (count, 2))), rng.uniform(5, 300, count))


@pytest.mark.parametrize("seed", range(4))
def test_cut_cells_fill_the_area_and_each_lies_in_one_piece(seed):
    rng = np.random.default_rng(seed)
    area, shapes = SQUARE - discs(rng, 1)[0], discs(rng, 8)
    sheets = sheets_of(places(*shapes), [], area)
    cells = CellSites.grid(area, 12)
    cut, parent = cells.cut(sheets)
    assert np.bincount(parent, cut.weight) == pytest.approx(cells.weight, rel=1e-4)
    site = np.repeat(np.arange(len(cut)), 5)
    xy, zones = cut.anywhere_in(site, rng), zones_at(sheets, cut.xy)
    assert shapely.intersects_xy(area, xy).all() and (zones_at(sheets, xy) == zones[site]).all()
    for sheet, own in zip(sheets, zones.T, strict=True):
        found = np.bincount(own, cut.weight, len(sheet))[:-1]
        # Zones that barely overlap share a sheet.
        assert found == pytest.approx(shapely.area(shapely.intersection(sheet.geometries, area)), rel=0.03)
    assert sum(len(sheet.geometries) for sheet in sheets) == shapely.intersects(area, shapes).sum()


def test_sloppy_neighbours_share_a_sheet_and_a_layer_that_is_given_twice_counts_once():
    layer = places(shapely.box(0, 0, 500.5, 1000), shapely.box(499.5, 0, 1000, 1000))
    assert [len(sheet) for sheet in sheets_of(layer, [], SQUARE)] == [3]
    assert [len(sheet) for sheet in sheets_of(layer, [layer, layer], SQUARE)] == [2]
    assert sheets_of(places(shapely.box(5000, 0, 6000, 1000)), [places(SQUARE)], SQUARE) == ()


@pytest.mark.parametrize("zone", [shapely.box(-99, 0, 99, 99), shapely.box(-99, -99, 12.5, 99)])
def test_a_cut_street_gives_the_same_points_and_each_part_keeps_to_its_zone(zone):
    rng, sheet, none = np.random.default_rng(0), Sheet((zone,), False), CellSites.grid(SQUARE, 1)
    odds = 1e6 * np.where(OFFSET_EDGES[:-1] == 0, 5.0, 1.0)[None]
    offsets, half, room = Offsets(odds, np.ones_like(odds)), np.array([[25.0, 0]]), np.array([[40.0, 9]])
    land = none.take(np.array([False]))
    whole = StreetSites(np.zeros((1, 2)), np.ones(1), np.empty((1, 0)), half, room, offsets, land)
    cut, _ = whole.cut([sheet])
    site, group = rng.choice(len(cut), 20_000, p=cut.weight), np.zeros(20_000, int)
    before, after = whole.scatter(group, group, rng), cut.scatter(site, group, rng)
    assert stats.ks_2samp(before, after).pvalue.min() > FALSE_ALARM / 4
    beside = after[:, 1] != 0
    pairs = np.unique(np.column_stack([site, sheet.at(after)])[beside], axis=0)
    assert len(pairs) == len(cut) > 1


def test_zones_that_are_not_kept_apart_are_pooled_and_cut_nothing():
    strips = Sheet(tuple(shapely.box(np.arange(0, 1000, 10), 0, np.arange(10, 1001, 10), 1000)), True)
    cells = CellSites.grid(SQUARE, 4)
    domain = Domain(cells, Mesh(cells.xy, cells.size[:, 0]), np.ones(16))
    zoning = Zoning.of([strips], domain, np.array([[35.0, 5], [45, 5], [900, 5]]), [np.array([3])])
    assert len(zoning.domain.sites) == 20 and zoning.of_records.tolist() == [0, 1, 1]
    assert np.bincount(zoning.domain.piece, zoning.domain.sites.weight) == pytest.approx([1e4, 99e4])
    assert len(Zoning.of([strips], domain, np.empty((0, 2)), [np.empty(0, int)]).zones) == 1


def zoned_pool():
    tree = Quadtree.covering(SQUARE, 10)
    tree = tree.halved(np.ones(1, bool)).halved(np.ones(2, bool))
    sites = PointSites.at(np.random.default_rng(0).uniform(0, 1000, (3000, 2)), np.ones(3000))
    return Zoning.of(
        [HALVES], Domain(sites, Mesh(tree.centre, tree.side), np.ones(3000)), sites.xy[:0]
    ).domain


def test_no_row_of_the_quadrature_crosses_a_border(monkeypatch):
    monkeypatch.setattr(domains, "MOST_SITES", 100)
    domain = zoned_pool()
    assert len(domain.row_piece) < 100
    assert (domain.row_piece[domain.quadrature.row] == (domain.sites.xy[:, 0] > 437)).all()


def test_microscale_variation_clumps_within_a_stratum_and_moves_nothing_out_of_it():
    domain, rng = zoned_pool(), np.random.default_rng(1)
    share = np.mean(domain.sites.xy[:, 0] < 437)

    def drawn(own):
        expected = ExpectedCounts(own.quadrature, np.ones((3000, 2)), own.quadrature.share)
        return place(expected, np.array([3000, 1000]), lambda xy, _: xy.sum(axis=1) / 300, rng)[1]

    free, held = drawn(domain), drawn(replace(domain, stratum=np.arange(2)))
    assert len(held) == 4000 and np.mean(free[:, 0] < 437) < share - 0.2
    assert stats.binomtest(int(np.sum(held[:, 0] < 437)), 4000, share).pvalue > FALSE_ALARM
    assert held[:, 1].mean() > 650

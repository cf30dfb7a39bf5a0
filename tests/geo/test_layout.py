"""The network's public measures and its sites, against brute force."""

import numpy as np
import pytest
import shapely
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.stats import chisquare

from geosynth.geo.covariates import Covariates
from geosynth.geo.quadtree import Quadtree
from geosynth.geo.streets import traffic
from geosynth.geo.streets.features import FEWEST_BLOCKS, NO_STREET, common_classes
from geosynth.geo.streets.layout import (
    REACH,
    Position,
    cut_blocks,
    lay_out,
    left_of,
    posts_along,
    room_beside,
)
from geosynth.geo.streets.noding import build_network
from geosynth.geo.streets.support import OFFSET_EDGES, Offsets, Streets, open_shares
from tests.chance import FALSE_ALARM


def network_of(lines, classes=None):
    codes = np.zeros(len(lines), int) if classes is None else np.array(classes)
    return build_network(shapely.linestrings(lines), codes, tuple(map(str, range(codes.max() + 1))))


def tangle(seed):
    """Bent lines that cross at random, and one that touches no other."""
    rng = np.random.default_rng(seed)
    lines = rng.uniform(100, 900, (14, 1, 2)) + rng.normal(0, 130, (14, 3, 2)).cumsum(axis=1)
    return network_of(np.append(lines, [[[2000, 0], [2000, 50], [2000, 300]]], axis=0))


def grid(lines=8, block=100):
    at, side = block * np.arange(lines), block * (lines - 1)
    return [[(one, 0), (one, side)] for one in at] + [[(0, one), (side, one)] for one in at]


def support_of(network, area):
    streets = Streets(area, Covariates(), None, "cells", None, lay_out(network, area, []))
    return streets, streets.sites(Quadtree.covering(area, 100), True, np.random.default_rng(0))


@pytest.mark.parametrize("seed", range(3))
def test_the_pieces_are_the_blocks(seed):
    network = tangle(seed)
    pieces = cut_blocks(network)
    # Straightening a bend of a quarter metre shortens a block by less than that.
    np.testing.assert_allclose(np.bincount(pieces.block, pieces.length), network.length, atol=0.25)
    there = shapely.get_coordinates(shapely.line_interpolate_point(network.lines[pieces.block], pieces.along))
    np.testing.assert_allclose(there, pieces.middle, atol=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_room_ends_where_another_street_is_nearer(seed):
    network = tangle(seed)
    pieces = cut_blocks(network)
    room = room_beside(pieces, posts_along(pieces))
    out = np.arange(0.5, REACH, 0.5)
    for side, sign in enumerate([1, -1]):
        probes = pieces.middle[:, None] + sign * out[:, None] * left_of(pieces.half)[:, None]
        own = network.nearest(probes.reshape(-1, 2)).distance.reshape(-1, len(out)) > 0.98 * out - 0.25
        error = np.abs(room[:, side] - 0.5 * own.sum(axis=1))
        assert np.median(error) < 1 and np.mean(error < 4) > 0.85


def test_a_doubled_carriageway_has_little_room_between():
    pieces = cut_blocks(network_of([[(0, 0), (500, 0)], [(0, 16), (500, 16)]]))
    room = np.sort(room_beside(pieces, posts_along(pieces)))
    np.testing.assert_allclose(room, np.tile([8, REACH], (len(room), 1)), atol=0.5)


def test_streets_go_straight_on_through_junctions():
    network = network_of([[(0, 0), (300, 0)], [(100, -50), (100, 80)], [(200, 0), (260, 90)]])
    street = traffic.whole_streets(network, traffic.turns_of(network))
    assert sorted(np.bincount(street, network.length).round()) == [108, 130, 300]


@pytest.mark.parametrize("seed", range(3))
def test_routes_are_counted_as_by_walking_them(seed):
    cost = sparse.random(60, 60, 0.06, random_state=seed, format="csr")
    previous = dijkstra(cost, indices=[0, 1], return_predecessors=True, min_only=True)[1]
    walked = np.zeros(60)
    for at in range(60):
        while at >= 0:
            walked[at], at = walked[at] + 1, previous[at]
    np.testing.assert_array_equal(traffic._served(previous), walked)


def test_the_only_bridge_is_the_most_central_block():
    east = np.array(grid()) + np.array([1000, 0])
    network = network_of([*grid(), *east, [(700, 300), (1000, 300)]])
    central = traffic.betweenness(network, traffic.turns_of(network), 6000)
    assert network.length[central.argmax()] == 300


def test_a_rare_road_class_or_a_short_street_has_no_feature_of_its_own():
    lines = [*grid(), [(700, 300), (900, 350)], [(0, 300), (-200, 500)]]
    network = network_of(lines, [0] * 12 + [1] * 4 + [2, 3])
    classes = common_classes(network)
    assert np.bincount(classes).min() >= FEWEST_BLOCKS and set(classes[network.road_class == 1]) == {1}
    plan = lay_out(network, shapely.box(-500, -500, 1500, 1500), [])
    on_spur = (plan.xy[:, 0] < -50) & (plan.position == Position.BLOCK)
    assert on_spur.any() and (plan.features.streets[plan.feature_row[on_spur]] == NO_STREET).all()


@pytest.mark.parametrize("seed", range(3))
def test_no_point_leaves_a_ragged_area_with_holes(seed):
    rng = np.random.default_rng(seed)
    ponds = shapely.union_all(
        shapely.buffer(shapely.points(rng.uniform(0, 1000, (40, 2))), rng.uniform(1, 50, 40))
    )
    area = shapely.Point(500, 500).buffer(450, quad_segs=3) - ponds
    _, sites = support_of(tangle(seed), area)
    site = np.repeat(np.arange(len(sites.half)), 200)
    xy = sites.scatter(site, np.zeros_like(site), rng)
    assert shapely.contains_xy(area, xy).all() and np.mean(sites.room > 5) > 0.5


@pytest.mark.parametrize("seed", range(3))
def test_a_record_is_counted_at_its_junction_its_nearest_piece_or_its_cell(seed):
    network, xy = tangle(seed), np.random.default_rng(seed).uniform(0, 1000, (1000, 2))
    streets, sites = support_of(network, shapely.box(-2000, -2000, 3000, 3000))
    true = network.nearest(xy).distance
    assert np.mean(np.abs(streets.nearest_piece(xy)[1] - true)[true < REACH] < 0.3) > 0.99
    off_street = streets.locate(sites, xy) >= len(streets.plan)
    assert not off_street[true < REACH - 1].any() and off_street[true > REACH + 1].all()
    junctions = network.nodes[network.junctions]
    at = streets.locate(sites, junctions + 0.2)
    assert (streets.plan.position[at] == Position.JUNCTION).all() and np.abs(
        sites.xy[at] - junctions
    ).max() < 1


def test_offsets_follow_their_groups_odds_within_the_room():
    rng, bands = np.random.default_rng(0), len(OFFSET_EDGES) - 1
    odds, room = rng.uniform(1, 5, (2, bands)), np.array([[7.0, 27.0]])
    group = np.repeat([0, 1], 20_000)
    drawn = Offsets(1e9 * odds, np.full_like(odds, 1e9)).draw(room[0 * group], group, rng)
    assert -27 <= drawn.min() < -26 and 6 < drawn.max() <= 7 and (drawn[np.abs(drawn) < 0.5] == 0).all()
    for one, expected in enumerate(odds * open_shares(room)):
        found = np.histogram(np.abs(drawn[group == one]), OFFSET_EDGES)[0][expected > 0]
        assert chisquare(found, 20_000 * expected[expected > 0] / expected.sum()).pvalue > FALSE_ALARM / 2

"""Streets as people draw them become one sound network."""

import numpy as np
import pytest
import shapely

from geosynth.geo.streets.noding import SLACK, build_network

CORNER = np.array([440_000.0, 4_470_000.0])
CLASSES = ("a", "b", "c")


def network(*drawn, road_class=None):
    lines = np.array([shapely.LineString(CORNER + line) for line in drawn])
    return build_network(lines, np.array(road_class or [0] * len(lines)), CLASSES)


def degrees(found):
    return sorted(found.degree.tolist())


MAIN = [(0, 0), (200, 0)]
SIDE = [(100, 0), (100, 80)]
RING = [(0, 0), (30, 0), (30, 30), (0, 30), (0, 0)]
TEE, CROSS = [1, 1, 1, 3], [1, 1, 1, 1, 4]


@pytest.mark.parametrize(
    ("drawn", "expected", "metres"),
    [
        pytest.param([MAIN, [(100, -50), (100, 50)]], CROSS, 300, id="no shared vertex"),
        pytest.param([MAIN, [(100, 1.5), (100, 80)]], TEE, 280, id="gap"),
        pytest.param([[(0, 0), (200, 1)], [(100, 0.5001), (100, 80)]], TEE, 280, id="hairline gap"),
        pytest.param([MAIN, [(100, -1.5), (100, 80)]], TEE, 280, id="overshoot"),
        pytest.param([MAIN, [(100, 5), (100, 80)]], [1, 1, 1, 1], 275, id="true dead end"),
        pytest.param([MAIN, SIDE, [(101, 0), (101, -80)]], CROSS, 360, id="staggered by a metre"),
        pytest.param([MAIN, MAIN[::-1], SIDE, SIDE], TEE, 280, id="drawn twice"),
        pytest.param([[(0, 0), (150, 0)], [(50, 0), (200, 0)], SIDE], TEE, 280, id="overlap"),
        pytest.param([MAIN, [(0, -0.6), (200, -0.6)], SIDE], TEE, 280, id="drawn twice, apart"),
        pytest.param([MAIN, [(x, 0.2 * (-1) ** x) for x in range(201)]], [1, 1], 200, id="braid"),
        pytest.param([[(x, 0), (x + 1, 0)] for x in range(200)] + [SIDE], TEE, 280, id="a row a metre"),
        pytest.param([[(0, 0), (99, 0)], [(100, 0), (200, 0)]], [1, 1], 200, id="broken line"),
        pytest.param([[*RING[:-1], (0, 1)]], [2], 120, id="open ring"),
        pytest.param([[(-90, 0), *RING[1:-1], (0, 1)]], [1, 3], 210, id="open loop on a stem"),
        pytest.param([MAIN, [(50, 50), (50, 50)], [(9, 9), (10, 9)]], [1, 1], 200, id="specks"),
    ],
)
def test_faults_of_drawing_are_mended(drawn, expected, metres):
    found = network(*drawn)
    assert degrees(found) == expected
    assert found.length.sum() == pytest.approx(metres, abs=SLACK)


def test_carriageways_a_crescent_and_an_island_stay():
    found = network(MAIN, [(0, 9), (200, 9)], [(100, -50), (100, 50)])
    assert degrees(found) == [1] * 6 + [4, 4]
    assert degrees(network(MAIN, [(50, 0), (100, 20), (150, 0)])) == [1, 1, 3, 3]
    assert degrees(network(MAIN, [(0, 900), (200, 900)])) == [1, 1, 1, 1]


@pytest.mark.parametrize("corner", RING[:-1])
def test_a_loop_stays_on_its_street(corner):
    away = np.array(corner) + 3 * (np.array(corner) - 15)
    found = network(RING[:3], RING[2:], [corner, away])
    assert degrees(found) == [1, 3]
    np.testing.assert_array_equal(found.nodes[found.junctions], [CORNER + corner])


def test_a_block_ends_where_its_class_changes_and_the_lower_code_wins():
    drawn = [[(0, 0), (60, 0)], [(60, 0), (200, 0)], [(60, 0), (200, 0)], [(100, 1), (100, 80)]]
    for codes in [0, 1, 2, 2], [0, 2, 1, 2]:
        found = network(*drawn, road_class=codes)
        assert np.bincount(found.road_class, found.length).round().tolist() == [60, 140, 80]
        assert len(found) == 4


def careless(seed, across=7):
    """A crooked grid, and the same with its ends astray, a third drawn twice and half backwards."""
    rng = np.random.default_rng(seed)
    nodes = CORNER + 100 * np.indices((across, across)).T + rng.uniform(-15, 15, (across, across, 2))
    pairs = [np.stack([one[1:], one[:-1]], axis=2).reshape(-1, 2, 2) for one in (nodes, nodes.swapaxes(0, 1))]
    true = np.concatenate(pairs)
    drawn = np.concatenate([true, true[rng.random(len(true)) < 1 / 3]])
    drawn = drawn + rng.uniform(-0.5, 0.5, drawn.shape) * (rng.random((len(drawn), 2, 1)) < 0.7)
    drawn = np.where(rng.random((len(drawn), 1, 1)) < 0.5, drawn, drawn[:, ::-1])
    return shapely.linestrings(true), shapely.linestrings(drawn), rng.integers(3, size=len(drawn))


@pytest.mark.parametrize("seed", range(12))
def test_a_careless_drawing_gives_the_true_network(seed):
    true, drawn, codes = careless(seed)
    found = build_network(drawn, codes, CLASSES)
    assert np.bincount(found.degree[found.junctions]).tolist() == [0, 0, 0, 20, 25]
    assert found.degree.min() > 1
    assert found.length.sum() == pytest.approx(shapely.length(true).sum(), rel=0.005)
    assert shapely.hausdorff_distance(*map(shapely.multilinestrings, (true, found.lines))) < SLACK


@pytest.mark.parametrize("seed", range(8))
def test_any_lines_give_a_sound_network_whatever_their_order(seed):
    rng = np.random.default_rng(seed)
    _, drawn, codes = careless(seed, 4)
    scribbles = shapely.linestrings(CORNER + 150 + rng.normal(0, 30, (12, 6, 2)).cumsum(axis=1))
    lines, codes = np.append(drawn, scribbles), np.append(codes, rng.integers(3, size=12))
    found = build_network(lines, codes, CLASSES)
    for side in 0, -1:
        tips = shapely.get_coordinates(shapely.get_point(found.lines, side))
        np.testing.assert_array_equal(tips, found.nodes[found.ends[:, side]])
    assert (found.length > 0).all() and (shapely.get_type_id(found.lines) == 1).all()
    order = rng.permutation(len(lines))
    again = build_network(shapely.reverse(lines[order]), codes[order], CLASSES)
    assert shapely.to_wkb(again.lines).tolist() == shapely.to_wkb(found.lines).tolist()
    np.testing.assert_array_equal(again.road_class, found.road_class)

"""K along a network against brute force and spatstat."""

import subprocess

import numpy as np
import pytest
import shapely
from scipy import stats
from scipy.sparse.csgraph import floyd_warshall

from geosynth.audit.utility import geography
from geosynth.geo.streets import network as paths
from geosynth.geo.streets.network import Network, OnNetwork
from tests.audit.r_packages import require_r
from tests.chance import FALSE_ALARM

RADII = np.array([0.5, 12, 45, 110, 260])


def lattice(rng, side=9, keep=0.85):
    """The nodes and ends of a crooked grid with gaps. No block crosses the middle, so it is in parts."""
    nodes = 70.0 * np.indices((side, side)).reshape(2, -1).T + rng.uniform(-20, 20, (side**2, 2))
    at = np.arange(side**2).reshape(side, side)
    across = np.delete(np.stack([at[:-1], at[1:]], axis=-1), side // 2, axis=0)
    ends = np.concatenate([across.reshape(-1, 2), np.stack([at[:, :-1], at[:, 1:]], axis=-1).reshape(-1, 2)])
    return nodes, ends[rng.random(len(ends)) < keep]


def network_of(lines, nodes, ends):
    return Network(np.array(lines), nodes, ends, np.zeros(len(ends), int), ("",))


def tangle(rng):
    """The lattice with crescents beside its blocks, loops, and two roads far longer than any radius."""
    nodes, ends = lattice(rng)
    doubled, looped = ends[rng.choice(len(ends), 25)], rng.choice(len(nodes), 10)
    lines = list(shapely.linestrings(nodes[ends]))
    lines += [shapely.LineString([a, (a + b) / 2 + rng.uniform(20, 60, 2), b]) for a, b in nodes[doubled]]
    lines += [shapely.LineString(at + np.array([[0, 0], [40, 5], [25, 45], [0, 0]])) for at in nodes[looped]]
    far = np.array([[0, len(nodes)], [1, len(nodes) + 1]])
    nodes = np.concatenate([nodes, [[-3000, 0], [-3000, 200]]])
    lines += list(shapely.linestrings(nodes[far]))
    return network_of(lines, nodes, np.concatenate([ends, doubled, np.c_[looped, looped], far]))


def scattered(network, size, rng):
    """A fifth are on nodes, and a fifth on the last two blocks."""
    block = np.where(
        rng.random(size) < 0.2, rng.integers(1, 3, size) * -1, rng.integers(len(network), size=size)
    )
    block %= len(network)
    part = np.where(rng.random(size) < 0.2, rng.integers(2, size=size), rng.random(size))
    return OnNetwork(block, part * network.length[block], np.zeros(size))


def all_paths(network, places):
    """With each place made a node of a dense graph."""
    nodes = len(network.nodes)
    graph = np.full((nodes + len(places.block),) * 2, np.inf)
    for block, (first, last) in enumerate(network.ends):
        on = np.flatnonzero(places.block == block)
        on = on[np.argsort(places.along[on])]
        chain, steps = [first, *(nodes + on), last], np.diff([0, *places.along[on], network.length[block]])
        for one, other, step in zip(chain[:-1], chain[1:], steps, strict=True):
            graph[one, other] = graph[other, one] = min(graph[one, other], step + 1e-7)
    return floyd_warshall(graph)[nodes:, nodes:]


@pytest.mark.parametrize(("batch", "tile"), [(paths.BATCH, paths.TILE), (7, 0.3)])
def test_counts_are_exact_with_parts_loops_and_parallel_blocks(monkeypatch, batch, tile):
    monkeypatch.setattr(paths, "BATCH", batch)
    monkeypatch.setattr(paths, "TILE", tile)
    rng = np.random.default_rng(batch)
    network = tangle(rng)
    places, pattern = scattered(network, 400, rng), rng.integers(2, size=400)
    metres = np.where(pattern[:, None] == pattern, all_paths(network, places), np.inf)
    fewest, most = ((metres[..., None] <= RADII + slack).sum(axis=1) - 1 for slack in (0, 0.002))
    centres = rng.permutation(400)[:350]
    counts = paths.count_neighbours(network, places, pattern, centres, RADII)
    assert (fewest[centres] <= counts).all() and (counts <= most[centres]).all()
    assert (most - fewest).sum() < 20 < counts[:, 1].sum()


def test_k_by_hand_leaves_out_records_off_the_streets_and_counts_a_pair_one_radius_apart():
    nodes = np.array([[0.0, 0], [300, 0], [300, 400]])
    ends = np.array([[0, 1], [1, 2]])
    network = network_of(shapely.linestrings(nodes[ends]), nodes, ends)
    xy = np.array([[270, 5], [295, 40], [300, 400], [100, geography.ON_STREET + 1], [0, 0], [9, 900]])
    pattern, rng = np.array([0, 0, 0, 0, 1, 2]), np.random.default_rng(0)
    k, _ = geography.k_along(network, network.nearest(xy), pattern, np.array([69.0, 70, 430]), rng)
    assert k[0] == pytest.approx([0, 700 * 2 / 6, 700])
    assert np.isnan(k[1:]).all()


LINEAR_K = """
suppressMessages(library(spatstat.linnet))
nodes <- read.table("nodes.txt"); places <- read.table("places.txt")
vertices <- ppp(nodes[[1]], nodes[[2]], c(-100, 1000), c(-100, 1000))
network <- linnet(vertices, edges = as.matrix(read.table("ends.txt")), warn = FALSE)
points <- lpp(data.frame(seg = places[[1]], tp = places[[2]]), network)
write(linearK(points, r = seq(0, 300, 10), correction = "none")$est[-1], "k.txt", 1)
"""


@pytest.mark.slow
def test_k_agrees_with_spatstat_without_correction(tmp_path):
    require_r("spatstat.linnet")
    rng = np.random.default_rng(1)
    nodes, ends = lattice(rng, side=6, keep=1)
    network = network_of(shapely.linestrings(nodes[ends]), nodes, ends)
    block, part = rng.integers(len(ends), size=200), rng.random(200)
    for name, table in {"nodes": nodes, "ends": ends + 1, "places": np.c_[block + 1, part]}.items():
        np.savetxt(tmp_path / f"{name}.txt", table)
    (tmp_path / "linear.R").write_text("options(digits = 15)" + LINEAR_K)
    subprocess.run(["Rscript", "linear.R"], cwd=tmp_path, check=True)
    places = OnNetwork(block, part * network.length[block], np.zeros(200))
    radii = np.arange(10, 301, 10) - paths.ROUNDING
    k, _ = geography.k_along(network, places, np.zeros(200, int), radii, rng)
    assert k[0] == pytest.approx(np.loadtxt(tmp_path / "k.txt"), rel=1e-9)


def test_sampled_centres_are_unbiased_and_the_variance_is_not_understated(monkeypatch):
    rng, sets, size = np.random.default_rng(2), 150, 200
    network = tangle(rng)
    places, pattern = scattered(network, sets * size, rng), np.repeat(np.arange(sets), size)
    exact, _ = geography.k_along(network, places, pattern, RADII[2:], rng)
    monkeypatch.setattr(geography, "NETWORK_CENTRES", 40)
    k, variance = geography.k_along(network, places, pattern, RADII[2:], rng)
    assert (k != exact).any() and stats.ttest_rel(k, exact).pvalue.min() > FALSE_ALARM / 3
    assert np.sqrt(variance.mean(axis=0)) / k.std(axis=0) == pytest.approx(1.1, abs=0.35)

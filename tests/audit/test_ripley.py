"""K against brute force, pointpats and spatstat."""

import subprocess

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

from geosynth.audit.assess import assess
from geosynth.audit.utility import pairs
from tests.audit.r_packages import require_r
from tests.audit.simulated import AREA, SIDE, context_for, k_function, population
from tests.chance import FALSE_ALARM

RADII = np.arange(1, 51) * 40.0
RING = AREA.difference(shapely.box(4000, 4500, 6000, 7000))


def brute_force(xy, radii, others=None):
    distances = cdist(xy, xy if others is None else others)
    return np.array([(distances <= h).sum() - (len(xy) if others is None else 0) for h in radii])


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.integers(1, 700), st.integers(0, 500), st.sampled_from([2, 30, 400]), st.booleans())
def test_pair_counts_are_exact_on_lattices_with_ties(n, m, cells, regular):
    rng = np.random.default_rng(n)
    xy, others = (rng.integers(cells, size=(size, 2)) * 10.0 + 4e6 for size in (n, m))
    radii = np.array([10.0, 20, 50, 130, 250]) if regular else np.array([0, 14.5, 50, 77.7])
    assert np.array_equal(pairs.count_pairs(xy, radii), brute_force(xy, radii))
    assert np.array_equal(pairs.count_pairs(xy, radii, others), brute_force(xy, radii, others))


def test_small_and_large_patterns_agree_with_pointpats():
    import pointpats

    for n in 300, pairs.POINTPATS_POINTS + 200:
        xy = population(n, np.random.default_rng(n)).xy
        rescaled = pointpats.k(xy, support=RADII)[1] * AREA.area / np.ptp(xy, axis=0).prod()
        assert k_function(xy, RADII, AREA) == pytest.approx(rescaled, rel=1e-12)
        assert pairs.count_pairs(xy, RADII) * AREA.area / n**2 == pytest.approx(rescaled, rel=1e-12)


def test_a_pair_exactly_one_radius_apart_counts():
    xy = np.array([[0.0, 0], [30, 40], [900, 900]])
    assert k_function(xy, [49.0, 50.0], AREA) == pytest.approx([0, 2 * AREA.area / 9])


KEST = """
suppressMessages(library(spatstat.explore))
hole <- list(x = c(4000, 4000, 6000, 6000), y = c(4500, 7000, 7000, 4500))
window <- owin(poly = list(list(x = c(0, 1e4, 1e4, 0), y = c(0, 0, 1e4, 1e4)), hole))
xy <- read.table("points.txt")
k <- Kest(ppp(xy[[1]], xy[[2]], window), r = seq(0, 2000, 40), correction = c("none", "rigid", "translate"))
write.table(cbind(k$un, k$rigid, k$trans)[-1, ], "k.txt", row.names = FALSE, col.names = FALSE)
"""


@pytest.mark.slow
def test_k_agrees_with_spatstat_plain_and_edge_corrected(tmp_path):
    require_r("spatstat.explore")
    xy = population(1400, np.random.default_rng(1)).xy
    xy = xy[shapely.contains_xy(RING, *xy.T)]
    np.savetxt(tmp_path / "points.txt", xy)
    (tmp_path / "kest.R").write_text(KEST)
    subprocess.run(["Rscript", "kest.R"], cwd=tmp_path, check=True)
    plain, rigid, translated = np.loadtxt(tmp_path / "k.txt").T * (len(xy) - 1) / len(xy)
    corrected = k_function(xy, RADII, RING, edge_correction=True)
    assert k_function(xy, RADII, RING) == pytest.approx(plain, rel=1e-9)
    assert corrected == pytest.approx(rigid, rel=0.01)
    assert corrected == pytest.approx(translated, rel=0.015)
    assert corrected[-1] > 1.15 * plain[-1]


def test_edge_correction_recovers_the_circle_for_uniform_points():
    squares = np.random.default_rng(2).uniform(0, SIDE, (6, 5000, 2))
    patterns = [xy[shapely.contains_xy(RING, *xy.T)] for xy in squares]
    corrected = np.mean([k_function(xy, RADII, RING, edge_correction=True) for xy in patterns], axis=0)
    ratio = corrected / (np.pi * RADII**2)
    assert ratio[5:] == pytest.approx(1, abs=0.025)
    assert k_function(patterns[0], RADII, RING)[-1] < 0.85 * np.pi * RADII[-1] ** 2


@pytest.mark.parametrize("cross", [False, True])
def test_sampled_counts_are_unbiased_and_state_their_error(monkeypatch, cross):
    monkeypatch.setattr(pairs, "EXACT_POINTS", 100)
    rng, radii = np.random.default_rng(3), np.array([50.0, 150, 400, 1000])
    xy, others = population(7000, rng).xy, population(5000, rng).xy if cross else None
    exact = pairs.count_pairs(xy, radii, others)
    estimates, errors = np.stack([pairs.estimate_pairs(xy, radii, rng, others) for _ in range(100)], axis=1)
    assert stats.ttest_1samp(estimates, exact).pvalue.min() > FALSE_ALARM / len(radii)
    assert np.sqrt((errors**2).mean(axis=0)) == pytest.approx(estimates.std(axis=0), rel=0.5)
    assert np.abs(estimates / exact - 1).max() < 0.12


def test_the_tables_hold_the_papers_l_with_its_mean_and_band():
    rng = np.random.default_rng(4)
    real, *replicates = (population(n, rng) for n in (500, 500, 400, 450, 700))
    found = assess(real, replicates, context_for())
    h = found.l_function.h.unique()

    def papers_l(records, codes, other=None):
        xy, others = (None if c is None else records.xy[(records.codes == c).all(1)] for c in (codes, other))
        possible = len(xy) * len(xy if others is None else others)
        return np.sqrt(AREA.area * brute_force(xy, h, others) / possible / np.pi) - h

    own = found.l_function.query("group == 'a1 | b2'")
    curves = [papers_l(replicate, (1, 2)) for replicate in replicates]
    assert own.real.to_numpy() == pytest.approx(papers_l(real, (1, 2)))
    assert own.synthetic.to_numpy() == pytest.approx(np.mean(curves, axis=0))
    assert pytest.approx(np.quantile(curves, [0.025, 0.975], axis=0)) == own[["low", "high"]].to_numpy().T
    assert found.l_function.real[: len(h)].to_numpy() == pytest.approx(papers_l(real, real.codes))
    # Only the largest groups are crossed, and which those are is partly chance.
    crossed = found.cross_l[: len(h)]
    codes = ([int(label[1:]) for label in crossed[side][0].split(" | ")] for side in ("group", "other"))
    assert crossed.real.to_numpy() == pytest.approx(papers_l(real, *codes))

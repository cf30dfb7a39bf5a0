"""Bins, classes and groups: the parts that need no sampler."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from geosynth.model.marks.coding import Coding
from geosynth.model.marks.groups import Groups
from geosynth.protection.thresholds import CROWD
from tests.chance import FALSE_ALARM

OPEN = (-np.inf, np.inf)

SHAPES = {
    "skewed": (lambda rng, n: np.round(rng.lognormal(12, 0.7, n)), 0),
    "bimodal": (
        lambda rng, n: np.rint(np.where(rng.random(n) < 0.3, rng.normal(20, 3, n), rng.normal(75, 9, n))),
        0,
    ),
    "zeros": (lambda rng, n: np.round(rng.gamma(2, 900, n) * (rng.random(n) < 0.6), 2), 2),
    "counts": (lambda rng, n: rng.poisson(1.2, n).astype(float), 0),
    "quarters": (lambda rng, n: rng.poisson(9, n) / 4, 2),
    "thousands": (lambda rng, n: 1000 * np.rint(rng.lognormal(5, 0.5, n)), 0),
    "sentinel": (lambda rng, n: np.where(rng.random(n) < 0.1, -999, np.rint(rng.normal(1950, 25, n))), 0),
    "tiny": (lambda rng, n: rng.normal(-3e-9, 1e-9, n), None),
    "constant": (lambda rng, n: np.full(n, 7.5), 1),
}


def redrawn(values, decimals, bounds=OPEN, times=5):
    coding, rng = Coding.numeric(values, decimals, bounds), np.random.default_rng(0)
    classes = np.tile(coding.classes[coding.part_of(values)], times)
    return coding.draw(classes, coding.draw_shares(rng), None, rng)


@pytest.mark.parametrize("shape", SHAPES)
def test_shapes_come_back(shape):
    make, decimals = SHAPES[shape]
    values = make(np.random.default_rng(1), 3000)
    synthetic = redrawn(values, decimals)
    assert stats.ks_2samp(values, synthetic, method="asymp").statistic < 0.02
    assert synthetic.mean() == pytest.approx(values.mean(), abs=0.02 * values.std())


def test_a_step_between_values_is_kept():
    for shape, step in ("quarters", 0.25), ("thousands", 1000):
        make, decimals = SHAPES[shape]
        assert not (redrawn(make(np.random.default_rng(2), 2000), decimals) % step).any()


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.sampled_from(sorted(SHAPES)), st.integers(10, 400), st.integers(0, 10**6), st.booleans())
def test_values_stay_within_the_real_range_and_keep_their_decimals(shape, size, seed, gaps):
    make, decimals = SHAPES[shape]
    values = np.append(make(np.random.default_rng(seed), size), [np.nan] * 3 * gaps)
    synthetic = redrawn(values, decimals)
    assert np.isnan(synthetic).sum() == 15 * gaps
    assert np.nanmin(values) <= np.nanmin(synthetic) <= np.nanmax(synthetic) <= np.nanmax(values)
    if decimals is not None:
        np.testing.assert_array_equal(synthetic, synthetic.round(decimals))


@pytest.mark.parametrize("size", [12, 100, 3000])
def test_nothing_depends_on_how_extreme_the_most_extreme_values_are(size):
    values = np.sort(np.round(np.random.default_rng(3).lognormal(8, 1, size), 2))
    wilder = np.concatenate([[-1e7 - 0.01], values[1:-2], [9e8 + 0.07, 7e9]])
    np.testing.assert_array_equal(redrawn(values, 2), redrawn(wilder, 2))


def test_real_values_are_not_handed_out():
    values = np.round(np.random.default_rng(4).lognormal(12, 1, 2000), 2)
    assert np.isin(redrawn(values, 2), values).mean() < 0.001


def test_group_shares_follow_the_dirichlet_posterior():
    codes = np.repeat([[0, 0], [0, 1], [1, 2]], [30, 9, 1], axis=0)
    groups = Groups.count(codes, np.array([0, 1]), np.array([2, 3]), np.array([[1, 0]]))
    assert groups.codes.tolist() == [[0, 0], [0, 1], [0, 2], [1, 1], [1, 2]]
    assert groups.counts.tolist() == [30, 9, 0, 0, 1]
    rng = np.random.default_rng(5)
    shares = np.array([groups.draw_shares(rng) for _ in range(4000)])
    for column, count in enumerate(groups.counts):
        marginal = stats.beta(count + 0.2, 41 - count - 0.2)
        assert stats.kstest(shares[:, column], marginal.cdf).pvalue > FALSE_ALARM / len(groups.counts)


def test_gaps_stay_empty_and_values_of_a_crowd_are_not_lost():
    rng = np.random.default_rng(6)
    ages = np.append(np.rint(rng.normal(50, 10, 493)), [999] * 7)
    synthetic = redrawn(ages, 0, times=20)
    assert not ((synthetic > 100) & (synthetic < 999)).any()
    values, counts = np.unique(ages, return_counts=True)
    assert set(values[counts >= CROWD]) <= set(synthetic)
    modes = redrawn(rng.normal(rng.choice([10, 1000], 500), 2), None)
    assert not ((modes > 20) & (modes < 990)).any()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_rare_value_between_common_ones_is_not_lost(sign):
    ages = sign * np.repeat(np.arange(60.0, 70), [20, 20, 20, 20, 4, 8, 8, 8, 8, 8])
    assert sign * 64 in redrawn(ages, 0, times=20)


@pytest.mark.parametrize("sign", [1, -1])
def test_where_a_rare_value_lies_beside_a_pile_does_not_show(sign):
    def released(rare):
        return redrawn(sign * np.repeat([60.0, rare, 65, 66, 67, 68], [40, 1, 8, 8, 8, 8]), 0, times=20)

    np.testing.assert_array_equal(released(61), released(63))

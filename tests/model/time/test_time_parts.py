"""The pieces of the model of time, each against brute force or a known distribution."""

from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import xlogy

from geosynth.model.time import priors
from geosynth.model.time.calendar import BLOCK_PRICE, Calendar, Clock, _block_levels, daily_rates
from geosynth.model.time.dates import Bursts, Leaders
from geosynth.model.time.outbreaks import Cylinder, _Mixture
from geosynth.model.time.timeline import Link
from tests.chance import FALSE_ALARM


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    st.lists(st.sampled_from([0, 1, 6, 12, 40]), min_size=2, max_size=8).filter(lambda own: sum(own) >= 10)
)
def test_the_blocks_are_the_best_partition(counts):
    counts = np.array(counts, float)

    def levels_and_score(cuts):
        ends = [0, *(1 + np.flatnonzero(cuts)), len(counts)]
        sizes, totals = np.diff(ends), np.array([counts[a:b].sum() for a, b in pairwise(ends)])
        score = xlogy(totals, totals / sizes).sum() - BLOCK_PRICE * (len(totals) + (totals < 5).sum())
        return np.repeat(totals / sizes * (totals >= 5), sizes), score if (
            (totals < 5) | (totals >= 10)
        ).all() else -np.inf

    every = [levels_and_score(cuts) for cuts in product([0, 1], repeat=len(counts) - 1)]
    best, found = max(score for _, score in every), _block_levels(counts, np.ones(len(counts)))
    assert any(np.allclose(found, levels) for levels, score in every if score > best - 1e-6)


def test_one_persons_date_hardly_moves_the_rate_of_that_day():
    rng = np.random.default_rng(0)
    days, ratios = np.arange(18_000.0, 19_000), []
    for _ in range(20):
        counts = rng.poisson(0.4, len(days)).astype(float)
        without = daily_rates(days, counts)[500]
        counts[500] += 1
        ratios.append(daily_rates(days, counts)[500] / without)
    assert np.median(ratios) < 1.02


def test_open_shares_equal_brute_force():
    rng = np.random.default_rng(0)
    calendar = Calendar.of_dates(np.floor(rng.gamma(3, 100, 800)))
    first, stop = calendar.between(rng.uniform(-50, 400, 30), rng.uniform(200, 1500, 30))
    is_open = (first[:, None] <= np.arange(len(calendar.days))) & (
        np.arange(len(calendar.days)) < stop[:, None]
    )
    brute = [
        np.bincount(calendar.stretch, calendar.weights * own)
        / np.bincount(calendar.stretch, calendar.weights)
        for own in is_open
    ]
    assert calendar.open_shares(first, stop) == pytest.approx(np.array(brute), abs=1e-6)


def test_bursts_tie_neighbours_and_leave_each_records_distribution_as_it_is():
    rng = np.random.default_rng(0)
    xy, bursts = rng.random((6, 2)), Bursts(np.array([9.0]), np.array([0.01]), np.array([[0.9]]))
    odds = np.array([[1, 2, 3, 4, 0], [2, 2, 2, 3, 1]] * 3) / 10
    drawn, along = np.transpose(
        [bursts.variates(Leaders.among(xy, rng), rng).race(odds) for _ in range(1500)], (1, 0, 2)
    )
    for record in 0, 1:
        counts, possible = np.bincount(drawn[:, record].astype(int), minlength=5), odds[record] > 0
        assert stats.chisquare(counts[possible], 1500 * odds[record, possible]).pvalue > FALSE_ALARM / 4
        assert stats.kstest(along[:, record], "uniform").pvalue > FALSE_ALARM / 4
    assert (drawn[:, 0] == drawn[:, 1]).mean() > 2 * odds[0] @ odds[1]


def test_an_outbreaks_odds_follow_their_posterior():
    rng = np.random.default_rng(0)
    usual, run = np.full((3000, 20), 0.05, np.float32), rng.integers(20, size=3000)
    exposure = np.zeros((3000, 1))
    exposure[:60, 0], run[:25] = rng.uniform(0.5, 1, 60), 7
    mixture = _Mixture(usual, run, exposure, [Cylinder(0, (-1, 0), None, 7, 8)])
    odds, lift = np.linspace(1e-3, 6, 3000)[:, None], mixture.thinning.sum() / mixture.thinning[7]
    own = odds * exposure[:60, 0]
    density = np.prod((1 + own * lift * (run[:60] == 7)) / (1 + own), axis=1)
    density *= stats.gamma.pdf(odds[:, 0], priors.OUTBREAK_SHAPE, scale=1 / priors.OUTBREAK_RATE)
    mean = np.average(odds[:, 0], weights=density)
    sd = np.sqrt(np.average((odds[:, 0] - mean) ** 2, weights=density))
    draws = mixture.draw_odds(2000, rng)
    assert draws.mean() == pytest.approx(mean, abs=0.15 * sd) and draws.std() == pytest.approx(sd, rel=0.15)
    # The others make room, so the run keeps its total.
    assert mixture.shares().sum(axis=0) == pytest.approx(usual.sum(axis=0), rel=0.01)


def test_a_clock_does_not_show_which_hours_a_few_scattered_records_have():
    counts = Clock.of(0, 3600 * np.repeat([0, 1, 3, 4, 6, 7, *range(8, 24)], [2] * 6 + [30] * 16) + 7).counts
    assert counts[:24].tolist() == [2] * 8 + [30] * 16


def test_a_clock_keeps_rounding_and_crowded_piles_but_no_small_one():
    rng = np.random.default_rng(0)
    seconds = np.concatenate(
        [60 * rng.integers(1440, size=1000), 900 * rng.integers(96, size=1000), [0] * 200, [4980] * 9]
    )
    clock = Clock.of(0, seconds)
    drawn = clock.draw(clock.class_of(np.tile(seconds, 5)), rng)
    assert clock.piles.tolist() == [0] and (drawn % 60 == 0).all()
    assert (drawn % 900 == 0).mean() == pytest.approx((seconds % 900 == 0).mean(), abs=0.025)
    assert (drawn == 4980).sum() < 15


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.integers(-(10**9), 10**9),
    st.integers(-(10**9), 10**9),
    st.sampled_from([1, 60, 86_400]),
    st.booleans(),
)
def test_a_gap_leads_back_to_its_time(base, own, unit, dated):
    base, own = (np.array([seconds if dated else seconds % 86_400]) for seconds in (base, own // unit * unit))
    link = Link(1, 0, unit, dated, -np.inf, np.inf, np.ones(7), np.empty(0))
    assert link.after(base / 86_400, link.gap(base / 86_400, own / 86_400)) * 86_400 == pytest.approx(
        own, abs=1e-3
    )

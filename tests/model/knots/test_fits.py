"""The public functions on simulated data with a known truth."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.special import softmax

from geosynth.geo.support.base import PointSites
from geosynth.model.knots import sampler
from geosynth.model.knots.intensity import Pattern, fit_intensity, place_knots
from geosynth.model.knots.likelihoods import MarkData
from geosynth.model.knots.marks import fit_gaussian, fit_poisson
from geosynth.model.knots.priors import KnotOptions
from tests.model.knots.problems import ORIGIN, exponential

SITES = ORIGIN + np.mgrid[25:1000:50, 25:1000:50].reshape(2, -1).T
AREA = np.full(len(SITES), 2500.0)
KNOTS = ORIGIN + np.mgrid[120:1000:250, 120:1000:250].reshape(2, -1).T
# A chequerboard, which no smooth field can stand in for.
HEIGHT = (-1.0) ** np.indices((20, 20)).sum(axis=0).reshape(-1, 1)
OPTIONS = KnotOptions(diameter=1400, spatial_range="half", smoothness=0.5, independent=False, draws=21)
SEED = np.random.SeedSequence(0)
GROUP = np.repeat([0, 1, 2, 3], [900, 500, 300, 1])  # The fifth group is empty.


def town(xy):
    return np.exp(-0.5 * ((xy - ORIGIN - 350) ** 2).sum(axis=1) / 220**2)


SHARE = softmax(5 * town(SITES) + 0.5 * HEIGHT[:, 0])
SITE = np.random.default_rng(1).choice(len(SITES), len(GROUP), p=SHARE)
RECORDS = (SITES[SITE], GROUP, HEIGHT[SITE])
INTEGRATION = PointSites(SITES, AREA, HEIGHT)
PATTERN = Pattern.of(*RECORDS, 5, INTEGRATION)


def mean_over_draws(method, *arguments):
    return np.mean([method(draw, *arguments) for draw in range(OPTIONS.draws)], axis=0)


def test_intensity_is_recovered_and_tiny_groups_follow_the_rest():
    group, options = np.repeat([0, 1, 2, 3], [9000, 5000, 3000, 1]), replace(OPTIONS, draws=101)
    site = np.random.default_rng(1).choice(len(SITES), len(group), p=SHARE)
    records = SITES[site], group, HEIGHT[site]
    fit = fit_intensity(Pattern.of(*records, 5, INTEGRATION), KNOTS, options, SEED).compute()
    assert not fit.convergence.poor
    assert fit.surfaces.ranges.tolist() == [700] * 101
    log_intensity = [fit.surfaces.of_all_groups(draw, SITES, HEIGHT) for draw in range(101)]
    expected = np.exp(log_intensity) * AREA[:, None]
    totals = expected.sum(axis=1, keepdims=True)
    assert totals.mean(axis=0)[0] == pytest.approx([9000, 5000, 3000, 1.5, 0.5], rel=0.05, abs=0.8)
    assert fit.surfaces.weights[:, 1, :3].mean(axis=0) == pytest.approx(0.5, abs=0.15)
    shares = (expected / totals).mean(axis=0)
    assert np.abs(shares[:, :3] - SHARE[:, None]).sum(axis=0).max() / 2 < 0.2
    empty_land = town(SITES) < 0.05
    assert empty_land.mean() > 0.25
    assert shares[empty_land, :3].sum(axis=0).max() < 0.1
    # A tiny group's draws come from a prior with heavy tails. Their median is about 0.05 ± 0.02.
    assert np.median((expected / totals)[:, empty_land, 3:].sum(axis=1), axis=0).max() < 0.2


@pytest.mark.usefixtures("short_chains")
def test_chains_give_the_same_result_wherever_and_in_whatever_order_they_run():
    options = replace(OPTIONS, spatial_range="prior", smoothness=1.5, independent=True)
    jobs = [fit_intensity(PATTERN, KNOTS, options, SEED) for _ in range(2)]
    first = jobs[0].compute()
    second = jobs[1].gather([pickle.loads(pickle.dumps(task))() for task in jobs[1].tasks[::-1]][::-1])
    assert np.array_equal(first.surfaces.weights, second.surfaces.weights)
    assert len(set(first.surfaces.ranges)) > 10


@pytest.mark.slow
@pytest.mark.usefixtures("short_chains")
def test_selection_tells_a_short_range_from_a_long_one():
    chosen, rng = [], np.random.default_rng(2)
    # The same values at the knots, so that only the shape of the field between them tells the range.
    at_knots = 2 * (-1.0) ** np.indices((4, 4)).sum(axis=0).ravel()
    for truth in (175, 1400):
        kriging = exponential(SITES, KNOTS, truth) @ np.linalg.inv(exponential(KNOTS, KNOTS, truth))
        share = softmax(kriging @ at_knots)
        xy = SITES[rng.choice(len(SITES), 8000, p=share)]
        pattern = Pattern.of(xy, np.zeros(8000, int), xy[:, :0], 1, PointSites.at(SITES, AREA))
        chosen.append(sampler.select_range(pattern.model(KNOTS, OPTIONS), rng))
    assert chosen[0] <= 350 < chosen[1]


@pytest.mark.slow
def test_gaussian_mark_is_recovered():
    rng, (xy, group, height) = np.random.default_rng(3), RECORDS
    mean = 1e5 + 3e4 * town(xy) + 1e4 * group + 5e3 * height[:, 0]
    sd = np.array([4e3, 8e3, 8e3, 8e3])[group]
    values = rng.normal(mean, sd)
    fit = fit_gaussian(MarkData(*RECORDS, values, 5), (0, 1e6), KNOTS, OPTIONS, SEED).compute()
    assert not fit.convergence.poor
    fitted = mean_over_draws(fit.mean, *RECORDS)
    assert np.abs(fitted - mean).mean() < 2000
    # The noise also takes up what the knots miss, so it is compared with the records' own residuals.
    noise = np.array([fit.draw(d, *RECORDS, rng) - fit.mean(d, *RECORDS) for d in range(OPTIONS.draws)])
    for own in group == 0, group == 1:
        assert noise[:, own].std() == pytest.approx((values - fitted)[own].std(), rel=0.15)
    entropy = np.log(sd * np.sqrt(2 * np.pi * np.e)).mean()
    assert fit.log_density(0, *RECORDS, rng.normal(mean, sd)).mean() == pytest.approx(-entropy, abs=0.25)


@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize(("rate", "bounds"), [(85, (16, 98)), (1970, (0, 10**6)), (0.4, (0, 50))])
def test_poisson_mark_is_recovered(rate, bounds):
    rng, (xy, _, _) = np.random.default_rng(4), RECORDS
    tries = rng.poisson(rate + 1.5 * np.sqrt(rate) * town(xy), (200, len(xy))).astype(float)
    tries[(tries < bounds[0]) | (tries > bounds[1])] = np.nan
    values = tries[np.isfinite(tries).argmax(axis=0), np.arange(len(xy))]
    fit = fit_poisson(MarkData(*RECORDS, values, 5), bounds, KNOTS, OPTIONS, SEED).compute()
    error = mean_over_draws(fit.mean, *RECORDS) - np.nanmean(tries, axis=0)
    assert np.abs(error).mean() < 0.17 * values.std()
    drawn = np.array([fit.draw(draw, *RECORDS, rng) for draw in range(OPTIONS.draws)])
    assert np.isfinite(fit.log_density(0, *RECORDS, drawn[0])).all()
    assert drawn.std() == pytest.approx(np.nanstd(tries), rel=0.1)


@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize("fit_mark", [fit_gaussian, fit_poisson])
def test_a_lone_records_value_has_no_influence(fit_mark):
    values = np.random.default_rng(5).poisson(40, len(GROUP)).astype(float)
    fits = []
    for lone in (40, 900):
        values[-1] = lone
        fits.append(fit_mark(MarkData(*RECORDS, values, 5), (0, 1000), KNOTS, OPTIONS, SEED).compute())
    means = [mean_over_draws(fit.mean, *RECORDS) for fit in fits]
    assert np.array_equal(*means)
    # Its group's mean comes from the prior, and so is known only roughly from a few draws.
    assert means[1][-1] == pytest.approx(40, abs=15)


@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize("fit_mark", [fit_gaussian, fit_poisson])
@pytest.mark.parametrize(
    ("group", "values", "bounds"),
    [([0] * 6, [7] * 6, (7, 7)), ([0] * 6, [0] * 6, (0, 9)), (range(6), [3, 4, 5, 6, 7, 99], (0, 9))],
)
def test_degenerate_marks_stay_within_bounds(fit_mark, group, values, bounds):
    records, groups = (SITES[:6], np.array(group), SITES[:6, :0]), max(group) + 1
    data = MarkData(*records, np.array(values, float), groups)
    fit = fit_mark(data, bounds, KNOTS, OPTIONS, SEED).compute()
    for result in fit.draw(20, *records, np.random.default_rng(0)), fit.mean(20, *records):
        assert ((result >= bounds[0]) & (result <= bounds[1])).all()


def test_knots_cover_the_area_crowd_the_town_and_avoid_records():
    placements = np.array(
        [place_knots(PATTERN, 41, OPTIONS, seed) for seed in map(np.random.SeedSequence, range(6))]
    )
    on_grid, drawn = (town(part.reshape(-1, 2)).mean() for part in np.split(placements, [21], axis=1))
    assert drawn > 2 * on_grid
    knots = placements[0]
    assert knots.shape == (41, 2)
    assert cdist(SITES, knots[:21]).min(axis=1).max() < 350
    assert cdist(knots, SITES).min() > 0.01  # one placement in 200,000 has a knot so near by chance
    assert pdist(knots).min() > 25


def test_more_knots_than_sites_stay_apart():
    pattern = Pattern.of(SITES[:3], np.zeros(3, int), SITES[:3, :0], 1, PointSites.at(SITES[:3], AREA[:3]))
    knots = place_knots(pattern, 30, OPTIONS, SEED)
    assert len(knots) == 30
    assert pdist(knots).min() > 1

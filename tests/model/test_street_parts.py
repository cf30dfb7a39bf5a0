"""The regressions behind streets and sources, against known parameters and a peer."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse
from scipy.optimize import approx_fprime
from scipy.stats import chi2_contingency

from geosynth.geo.streets.support import OFFSET_EDGES, Offsets
from geosynth.model.fields.terms import effects
from geosynth.model.locations.scans import geography_term, step_evidence
from geosynth.model.streets import PullRegression, fit_offsets
from geosynth.protection.thresholds import FEWEST_RECORDS, LADDER, OWN_EFFECTS, radii_for

CONTRAST = np.array([[-0.5, 0.5]])


def confounded(rng, sites=6000):
    """The first feature is common in busy districts, and does nothing. The second doubles the rate."""
    district = rng.integers(60, size=sites)
    level = rng.gamma(2, 0.5, 60)[district]
    design = np.column_stack(
        [np.ones(sites), rng.random(sites) < level / (1 + level), rng.random(sites) < 0.3]
    )
    counts = rng.poisson(level * 2 ** design[:, 2])
    return PullRegression(design, np.array([3.0, 0, 0]), np.ones(sites), counts, district)


def test_a_feature_is_not_credited_with_its_district():
    regression = confounded(np.random.default_rng(0))
    found = regression.effects(0.8)[1:]
    dummies = np.column_stack([regression.design[:, 1:], np.eye(60)[regression.district]])
    peer = sm.GLM(regression.counts, dummies, sm.families.Poisson()).fit()
    assert (np.abs(found - [0, np.log(2)]) < 4.5 * peer.bse[:2]).all()
    np.testing.assert_allclose(found, peer.params[:2], atol=0.02)
    assert sm.GLM(regression.counts, regression.design, sm.families.Poisson()).fit().params[1] > 0.15


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_the_pulls_derivatives(form):
    given, at = confounded(np.random.default_rng(1), 300), np.array([0.1, -0.3, 0.5])
    regression = PullRegression(**vars(given) | {"design": form(given.design)})
    _, gradient, information = regression.log_likelihood(at)
    for part, exact in enumerate([gradient, -information]):
        numerical = approx_fprime(
            at, lambda effects, part=part: regression.log_likelihood(effects)[part], 1e-6
        )
        np.testing.assert_allclose(numerical, exact, rtol=1e-3, atol=1e-2)


def test_features_without_pull_are_shrunk_away():
    rng = np.random.default_rng(2)
    design = np.column_stack([np.ones(2000), rng.random((2000, 30)) < 0.5])
    fixed_sd, counts = np.append(3.0, np.zeros(30)), rng.poisson(0.1, 2000)
    regression = PullRegression(design, fixed_sd, np.full(2000, 0.1), counts, np.arange(2000) % 5)
    assert regression.effects(0.8)[1:].std() < 0.06  # Unshrunk, it would be 0.14.


def test_offsets_are_recovered_although_narrow_streets_hide_the_far_ones():
    rng, bands = np.random.default_rng(3), len(OFFSET_EDGES) - 1
    odds, group = np.array([np.ones(bands), np.arange(1.0, bands + 1)]), np.repeat([0, 1], 30_000)
    room = rng.uniform(2, 90, (len(group), 2)).clip(max=60)
    distance = np.abs(Offsets(1e9 * odds, np.full_like(odds, 1e9)).draw(room, group, rng))
    offsets, _ = fit_offsets(distance, room, group, np.ones(2))
    found = offsets.shape / offsets.rate
    ratio = found / odds / (found.sum(axis=1) / odds.sum(axis=1))[:, None]
    assert (np.abs(np.log(ratio)) < 4.5 / np.sqrt(offsets.shape)).all()


def test_a_small_group_has_no_offsets_of_its_own():
    group = np.repeat([0, 1, 2], [500, OWN_EFFECTS - 1, OWN_EFFECTS])
    offsets, shares = fit_offsets(
        np.where(group, 45.0, 3.0), np.full((len(group), 2), 60.0), group, np.ones(3)
    )
    found = offsets.shape / offsets.rate
    np.testing.assert_allclose(found[1] / found[1].sum(), shares)
    assert found[2, -2] / found[2].sum() > 0.6


@pytest.mark.parametrize("seed", range(5))
def test_every_band_of_distance_holds_a_crowd_of_places(seed):
    rng = np.random.default_rng(seed)
    xy = rng.standard_t(2, (rng.integers(50, 3000), 2)) * 10 ** rng.uniform(1.5, 4)
    piled = np.vstack([xy, np.zeros((40, 2))])
    radii = radii_for(np.hypot(*piled.T), piled)
    held = np.histogram(np.append(np.hypot(*xy.T), 0), [0, *radii, np.inf])[0]
    assert len(radii) > 1 and held.min() >= FEWEST_RECORDS and np.isin(radii, LADDER).all()


def test_a_source_at_one_distance_from_all_records_has_no_curve():
    assert len(radii_for(np.zeros(100), np.random.default_rng(0).random((100, 2)))) < 2


def steps(records, *edges):
    return (np.arange(records)[:, None] < edges).astype(float)


def test_a_steps_evidence_is_the_g_test():
    outcome = (np.random.default_rng(4).random(1000) < np.where(np.arange(1000) < 150, 0.5, 0.2)).astype(int)
    table = [np.bincount(outcome[:150]), np.bincount(outcome[150:])]
    peer = chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic
    assert 2 * step_evidence(steps(1000, 150), outcome, CONTRAST)[0, 0] == pytest.approx(peer, rel=1e-4)


@pytest.mark.parametrize(("cases", "freed"), [(4, []), (40, [2])])
def test_only_a_step_with_many_cases_behind_it_escapes_shrinkage(cases, freed):
    """Four cases among twelve neighbours are beyond doubt too, but they are four people."""
    outcome, columns = np.zeros(3000, int), steps(3000, 12, 50, 120, 400)
    outcome[: 3 * cases : 3], outcome[500::100] = 1, 1
    term = geography_term(effects(columns.T, CONTRAST, 0.25), (4,), columns, outcome)
    assert np.flatnonzero(term.floor).tolist() == freed

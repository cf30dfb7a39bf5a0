"""The fast routines against dense or brute-force formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import gamma, gammaln, kv, logsumexp, softmax

from geosynth.model.knots.basis import Basis, correlation
from geosynth.model.knots.likelihoods import NormaliserTable, TruncatedNormal, TruncatedPoisson
from geosynth.model.knots.marks import NonCentredLikelihood
from geosynth.model.knots.mass import Curvature, JointAxes, KroneckerMass
from geosynth.model.knots.priors import mark_prior
from geosynth.model.mcmc import hmc
from geosynth.model.mcmc.hmc import hamiltonian_move
from tests.chance import FALSE_ALARM
from tests.model.knots.problems import (
    COVARIATE,
    FAMILIES,
    KNOTS,
    SITES,
    WEIGHT,
    Case,
    exchangeable,
    exponential,
)

BASIS = Basis(KNOTS, 700, 0.5)


def positive_definite(size, rng):
    return stats.wishart.rvs(size + 3, np.eye(size), random_state=rng)


def slope_along(direction, gradient, tolerance):
    """The tolerance is relative to a typical slope, since this one may be near zero by chance."""
    return pytest.approx(np.vdot(gradient, direction), abs=tolerance * np.linalg.norm(gradient))


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_correlation_is_matern_with_the_effective_range(smoothness):
    distance = np.linspace(10, 3000, 30)
    scaled = distance / 1000 * {0.5: 2.99573, 1.5: 4.74386, 2.5: 5.91865}[smoothness]
    matern = 2 ** (1 - smoothness) / gamma(smoothness) * scaled**smoothness * kv(smoothness, scaled)
    assert correlation(distance, 1000, smoothness) == pytest.approx(matern, rel=1e-4)
    assert correlation(np.array([0.0, 1000]), 1000, smoothness) == pytest.approx([1, 0.05])


def test_basis_gives_the_predictive_process_covariance():
    values, cross = BASIS(SITES), exponential(SITES, KNOTS, 700)
    dense = cross @ np.linalg.solve(exponential(KNOTS, KNOTS, 700), cross.T)
    assert values @ values.T == pytest.approx(dense, abs=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_gradient_hessians_and_sums_agree_with_the_value(family):
    rng = np.random.default_rng(0)
    model = Case(family).simulate(rng)[1]
    likelihood = model.likelihood(BASIS)
    weights, direction = rng.standard_normal((2, model.prior.coefficients + len(KNOTS), 3))
    value, gradient = likelihood(weights)
    ahead, behind = likelihood(weights + 0.01 * direction), likelihood(weights - 0.01 * direction)
    assert (ahead[0] - behind[0]) / 0.02 == slope_along(direction, gradient, 2e-3)
    bend = np.einsum("kij,jk->ik", likelihood.hessians(weights), direction)
    assert (behind[1] - ahead[1]) / 0.02 == pytest.approx(bend, abs=0.02)
    assert likelihood.by_group(weights).sum() == pytest.approx(value, abs=1e-3)
    assert likelihood.pointwise(weights).sum() == pytest.approx(value, abs=1e-3)


def test_gradient_with_psi_following_the_field():
    rng = np.random.default_rng(6)
    model = Case("gaussian").simulate(rng)[1]
    (weights, direction), precision = rng.standard_normal((2, 7, 3)), positive_definite(3, rng)
    likelihood = NonCentredLikelihood.of(model.likelihood(BASIS), model.prior, weights, precision)
    assert likelihood.psi(weights) == pytest.approx(np.linalg.inv(precision))
    slope = (likelihood(weights + 0.003 * direction)[0] - likelihood(weights - 0.003 * direction)[0]) / 0.006
    assert slope == slope_along(direction, likelihood(weights)[1], 1e-3)


def test_intensity_likelihood_is_the_multinomial():
    rng, case = np.random.default_rng(1), Case("intensity")
    site, _ = case.draw_data(case.draw_truth(rng), rng)
    likelihood = case.problem(site, None).likelihood(BASIS)
    weights = rng.standard_normal((6, 3))
    surface = np.c_[COVARIATE, BASIS(SITES)] @ weights
    log_integrals = logsumexp(surface, b=WEIGHT[:, None], axis=0)
    expected = (surface - log_integrals + np.log(WEIGHT.sum()))[site, case.group]
    assert likelihood.pointwise(weights) == pytest.approx(expected, abs=1e-4)
    assert likelihood.log_integrals(weights) == pytest.approx(log_integrals, abs=1e-4)


def test_prior_density_is_the_dense_normal():
    rng, prior = np.random.default_rng(2), mark_prior(3, 1, False)
    precision, rows, weights = (
        positive_definite(3, rng),
        positive_definite(4, rng),
        rng.standard_normal((6, 3)),
    )
    own = [np.linalg.inv(exchangeable(3, sd**2, 9)) for sd in (1, 0.5)]
    dense = block_diag(*own, np.kron(rows, precision))
    value, gradient = prior.log_density(weights, precision, rows)
    assert gradient.ravel() == pytest.approx(-dense @ weights.ravel())
    assert value == pytest.approx(-0.5 * weights.ravel() @ dense @ weights.ravel())


@pytest.mark.parametrize("count", [0, 2])
def test_mass_is_the_dense_precision_when_groups_share_a_map(count):
    rng = np.random.default_rng(3)
    shared, sizes = positive_definite(count + 4, rng), np.array([1.0, 5, 20])
    rows, columns = positive_definite(4, rng), positive_definite(3, rng)
    curvature = Curvature.of(sizes[:, None, None] * shared, np.zeros(count), np.full(count, 0.2))
    mass = KroneckerMass(curvature, JointAxes.of(curvature.spatial, rows), curvature.group_axes(columns))
    dense = np.kron(shared, np.diag(sizes))
    dense[3 * count :, 3 * count :] += np.kron(rows, columns)
    for row in np.c_[np.eye(count), curvature.regression[0]]:
        dense -= 0.2 * np.kron(np.outer(row, row), np.ones((3, 3)))
    momentum = rng.standard_normal((count + 4, 3))
    assert mass.velocity(momentum).ravel() == pytest.approx(np.linalg.solve(dense, momentum.ravel()))
    white = np.linalg.solve(
        np.linalg.cholesky(dense), np.transpose([mass.momentum(rng).ravel() for _ in range(8000)])
    )
    assert np.cov(white) == pytest.approx(np.eye(len(dense)), abs=0.1)

    def gaussian(position):
        gradient = -(dense @ position.ravel()).reshape(position.shape)
        return 0.5 * np.vdot(position, gradient), gradient

    # On its own Gaussian the integrator makes no error, even in one long step.
    state, acceptance = hamiltonian_move(
        gaussian, lambda _: (0, 0), hmc.start(gaussian, momentum), mass, 1.5, 1.5, rng
    )
    assert acceptance == pytest.approx(1)
    assert not np.allclose(state.position, momentum)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 3000), st.integers(0, 3000), st.floats(-6, 11))
def test_truncated_poisson_is_the_brute_force_sum(low, width, log_rate):
    family, support, at = (
        TruncatedPoisson(low, low + width),
        np.arange(low, low + width + 1),
        np.array([log_rate]),
    )
    terms = support * log_rate - gammaln(support + 1)
    assert family.log_normaliser(at) == pytest.approx(logsumexp(terms), abs=2e-3)
    assert family.mean(at) == pytest.approx(softmax(terms) @ support, rel=1e-4, abs=1e-6)
    assert np.isin(family.draw(at.repeat(20), np.random.default_rng(0)), support).all()


@pytest.mark.parametrize(
    ("low", "high", "rate"), [(16, 98, 90), (0, 3, 9), (1900, 2015, 2100), (40, 10**9, 2)]
)
def test_truncated_poisson_draws_and_table(low, high, rate):
    family, support, log_rate = TruncatedPoisson(low, high), np.arange(low, min(high, 3000) + 1), np.log(rate)
    mass = softmax(stats.poisson.logpmf(support, rate))
    # By the Dvoretzky-Kiefer-Wolfowitz inequality, so many draws miss the bound with a chance under 1e-5.
    draws = family.draw(np.full(10_000, log_rate), np.random.default_rng(4))
    assert (draws[:, None] <= support).mean(axis=0) == pytest.approx(mass.cumsum(), abs=0.025)
    assert np.exp(family.log_density(np.array([log_rate]), support)) == pytest.approx(mass, abs=1e-9)
    log_rates = log_rate + np.linspace(-0.4, 0.4, 77)
    normaliser, mean = NormaliserTable(family, log_rate - 0.3, log_rate + 0.3)(log_rates)
    assert normaliser == pytest.approx(family.log_normaliser(log_rates), abs=1e-6)
    assert mean == pytest.approx(family.mean(log_rates), abs=1e-3)


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (30, 31), (-50, -40), (0, np.inf), (-np.inf, np.inf)])
def test_truncated_normal_is_scipys(low, high):
    family, reference = TruncatedNormal(low, high), stats.truncnorm((low - 1) / 2, (high - 1) / 2, 1, 2)
    mean, sd = np.ones(6000), np.full(6000, 2.0)
    draws = family.draw(mean, sd, np.random.default_rng(5))
    assert stats.kstest(draws, reference.cdf).pvalue > FALSE_ALARM
    assert family.mean(mean, sd) == pytest.approx(reference.mean())
    assert family.log_density(mean, sd, draws) == pytest.approx(reference.logpdf(draws))

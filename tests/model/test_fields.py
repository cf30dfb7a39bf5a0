"""The fields' likelihood and sampler against dense formulas, quadrature, simulations and NumPyro."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.special import log_softmax

from geosynth.model.fields import likelihood as likelihood_module
from geosynth.model.fields.laplace import FisherInformation, MassMatrix, approximate
from geosynth.model.fields.likelihood import CountLikelihood
from geosynth.model.fields.sampler import sample
from geosynth.model.fields.terms import effects, field
from geosynth.model.mcmc.chains import ChainLength
from geosynth.model.priors import SPECTRUM, soft_budget
from geosynth.protection.influence import Allowance
from tests.chance import FALSE_ALARM
from tests.model.problems import MESH, predictor, simulate

BOTH = pytest.mark.parametrize("poisson", [True, False], ids=["poisson", "multinomial"])
NO_BUDGET = Allowance(price=0, cheap=1, limit=1e9)


def draws_of(likelihood, length, seed=0, budget=NO_BUDGET):
    """The fit, and the (draws, rows, outcomes) linear predictor less the offset."""
    baseline = np.zeros(likelihood.counts.shape[0])
    fitted = sample(likelihood, baseline, soft_budget(budget), length, np.random.SeedSequence(seed)).compute()
    design = np.vstack([term.design for term in likelihood.terms if not term.is_field]).T
    return fitted, np.array(
        [fitted.predictor(d, design, likelihood.interpolation) for d in range(length.draws)]
    )


def with_modest_counts(poisson, rng, rows=60):
    """The prior now and then gives huge counts, whose rounding errors would swamp finite differences."""
    likelihood, _ = simulate(poisson, rng, rows)
    return replace(likelihood, counts=sparse.coo_array(np.minimum(likelihood.counts.toarray(), 20)))


def slopes(function, point, step=1e-2):
    return np.array(
        [(function(point + move) - function(point - move)) / (2 * step) for move in step * np.eye(len(point))]
    )


@BOTH
@pytest.mark.parametrize("case", ["plain", "runs of like rows", "many runs", "an impossible class"])
def test_likelihood_gradient_and_information_equal_the_dense_formulas(poisson, case, monkeypatch):
    monkeypatch.setattr(likelihood_module, "BLOCK_VALUES", 1)  # several blocks
    rng = np.random.default_rng(1)
    likelihood = with_modest_counts(poisson, rng, rows=600)
    counts = likelihood.counts.toarray()
    if "runs" in case:
        first, slopes_term, last = likelihood.terms
        alike = replace(
            slopes_term, design=slopes_term.design[:, np.arange(600) // (3 if "many" in case else 70)]
        )
        likelihood = replace(likelihood, terms=[first, alike, last])
    elif case == "an impossible class":
        likelihood = replace(likelihood, offset=np.where(counts == 0, -100, 1).astype(np.float32))

    def dense(point):
        eta = predictor(
            likelihood.terms, likelihood.interpolation, likelihood.offset, likelihood.split(point)
        )
        return (counts * eta - np.exp(eta)).sum() if poisson else (counts * log_softmax(eta, axis=0)).sum()

    point = 0.2 * rng.normal(size=sum(term.log_sd.size for term in likelihood.terms))
    value, gradient = likelihood(point)
    assert value == pytest.approx(dense(point), abs=0.01)
    np.testing.assert_allclose(gradient, slopes(dense, point, 1e-5), atol=0.02)
    hessian, information = -slopes(lambda x: likelihood(x)[1], point), FisherInformation(likelihood, point)
    chosen = rng.random(len(point)) < 0.7
    np.testing.assert_allclose(
        information.among(chosen), hessian[np.ix_(chosen, chosen)], rtol=0.01, atol=0.5
    )
    np.testing.assert_allclose(information.diagonal, np.diag(hessian), rtol=0.01)


@BOTH
def test_the_new_coordinates_keep_the_posterior(poisson):
    rng = np.random.default_rng(2)
    likelihood = with_modest_counts(poisson, rng)
    posterior, mass = approximate(likelihood, soft_budget(Allowance(price=0.7, cheap=2.0, limit=3.0)))
    size = posterior.size

    def by_change_of_variables(position):
        coefficients, hyper = posterior.coefficients(position), position[size:]
        precision = posterior.prior.precision(hyper)
        prior = stats.norm.logpdf(coefficients, 0, precision**-0.5).sum() + stats.norm.logpdf(hyper).sum()
        jacobian = np.linalg.slogdet(slopes(posterior.coefficients, position)[:size])[1]
        excess = (
            max(posterior.parameters(hyper) - posterior.prior.threshold, 0) / posterior.prior.budget.softness
        )
        return (
            likelihood(coefficients)[0]
            + prior
            + jacobian
            - excess**2 / 2
            - 0.7 * np.hypot(posterior.parameters(hyper), 2.0)
        )

    one, other = (mass.mean + mass.colour(rng.normal(size=len(mass.mean))) for _ in range(2))
    difference = by_change_of_variables(one) - by_change_of_variables(other)
    assert posterior(one)[0] - posterior(other)[0] == pytest.approx(difference, abs=1e-3)
    np.testing.assert_allclose(
        posterior(one)[1], slopes(lambda x: posterior(x)[0], one), atol=0.02, rtol=0.01
    )


def test_the_mass_matrix_is_the_dense_normal():
    rng = np.random.default_rng(6)
    root, chosen, others = rng.normal(size=(5, 9)), np.array([4, 0, 2]), np.array([6, 5])
    block, precision = root @ root.T, np.eye(7)
    precision[np.ix_(*[np.append(chosen, others)] * 2)] = block
    marginal = np.linalg.inv(np.linalg.inv(block)[3:, 3:])
    mass = MassMatrix.of(np.zeros(7), chosen, block[:3, :3]).extended(others, block[:3, 3:], marginal)
    covariance, colouring = np.linalg.inv(precision), np.array([mass.colour(one) for one in np.eye(7)])
    np.testing.assert_allclose([mass.colour(mass.whiten(one)) for one in np.eye(7)], covariance, atol=1e-4)
    np.testing.assert_allclose(colouring.T @ colouring, covariance, atol=1e-4)
    assert mass.marginal_sd(5) ** 2 == pytest.approx(covariance[5, 5], rel=1e-4)


@pytest.mark.slow
def test_a_skewed_posterior_with_a_learned_variance_equals_quadrature():
    """No record in a place that expected five: the case in which a Gaussian approximation makes hot spots."""
    one = np.ones((1, 1))
    likelihood = CountLikelihood(
        [effects(one, one, 1.5, 0.6)], sparse.csr_array(one), sparse.coo_array(0 * one), np.log(5 * one), True
    )
    # These are worth about 3,000 independent draws.
    drawn = draws_of(likelihood, ChainLength(12_000, 1, 1))[1].ravel()
    grid, hyper = np.linspace(-60, 5, 6501), np.linspace(-5, 5, 201)[:, None]
    density = (stats.norm.pdf(grid, 0, 1.5 * np.exp(0.6 * hyper)) * stats.norm.pdf(hyper)).sum(0) * np.exp(
        -5 * np.exp(grid)
    )
    cumulative = np.cumsum(density) / density.sum()
    assert stats.kstest(drawn, lambda x: np.interp(x, grid, cumulative)).statistic < 0.045
    assert np.exp(drawn).mean() == pytest.approx(np.average(np.exp(grid), weights=density), rel=0.1)


def test_the_budget_caps_what_a_field_learns():
    rng, one = np.random.default_rng(3), np.ones((1, 1))
    log_rate = rng.permutation(np.linspace(1.5, 4.5, 25))[None]
    counts = sparse.coo_array(rng.poisson(np.exp(log_rate)).astype(float))
    terms = [effects(np.ones((1, 25)), one, 3.0), field(MESH.basis, one, 1.0, SPECTRUM)]
    likelihood = CountLikelihood(terms, MESH.interpolation(MESH.xy), counts, 0 * one, True)
    free, capped = (
        draws_of(likelihood, ChainLength(40, 1, 1), budget=b)[0].parameters
        for b in (NO_BUDGET, NO_BUDGET._replace(limit=8))
    )
    assert free > 18
    assert capped == pytest.approx(8, abs=1.5)


def test_a_priced_posterior_equals_quadrature():
    """Twelve records where five were expected. The price halves what the effect learns of that."""
    one = np.ones((1, 1))
    term = replace(effects(one, one, 0.5, 1.0), budgeted=True)
    likelihood = CountLikelihood(
        [term], sparse.csr_array(one), sparse.coo_array(12 * one), np.log(5 * one), True
    )
    allowance = Allowance(price=6, cheap=0.1, limit=1e9)
    (curvature,) = approximate(likelihood, soft_budget(allowance))[0].curvature
    grid, hyper = np.linspace(-3, 3, 3001), np.linspace(-4, 4, 161)[:, None]
    sd = 0.5 * np.exp(hyper)

    def mean(price):
        cost = price * np.hypot(curvature / (curvature + sd**-2), 0.1)
        prior = (stats.norm.pdf(grid, 0, sd) * stats.norm.pdf(hyper) * np.exp(-cost)).sum(axis=0)
        return np.average(grid, weights=prior * np.exp(12 * grid - 5 * np.exp(grid)))

    drawn = draws_of(likelihood, ChainLength(6000, 1, 1), budget=allowance)[1]
    assert drawn.mean() == pytest.approx(mean(6), abs=0.05) and mean(6) < mean(0) - 0.2


def test_interpolation_is_exact_for_planes_and_stays_local():
    xy = np.random.default_rng(4).uniform(50, 450, (200, 2))
    np.testing.assert_allclose(MESH.interpolation(xy) @ MESH.xy, xy, atol=1e-3)
    beyond = MESH.interpolation(np.array([[-5000.0, -5000.0]])).toarray()
    assert beyond[0, 0] == 1


def rank_uniformity(poisson, runs):
    """The p-value, corrected for four quantities, that the truth's rank among the draws is uniform."""
    ranks = []
    for seed in range(runs):
        likelihood, truth = simulate(poisson, np.random.default_rng(seed))
        drawn = draws_of(likelihood, ChainLength(20, 3, 1), seed)[1][:19, :, 0]
        every = np.vstack([truth[0], drawn])
        quantities = np.column_stack([every[:, :2], every.mean(axis=1), every.std(axis=1)])
        ranks.append((quantities[1:] < quantities[0]).sum(axis=0))
    return 4 * min(stats.chisquare(np.bincount(one // 4, minlength=5)).pvalue for one in np.transpose(ranks))


@BOTH
@pytest.mark.parametrize(
    "runs", [pytest.param(180, marks=pytest.mark.slow), pytest.param(360, marks=pytest.mark.study)]
)
def test_simulation_based_calibration(poisson, runs):
    assert rank_uniformity(poisson, runs) > FALSE_ALARM


@pytest.mark.slow
def test_simulation_based_calibration_catches_a_wrong_likelihood(monkeypatch):
    right = CountLikelihood.__call__
    monkeypatch.setattr(
        CountLikelihood, "__call__", lambda self, x: tuple(4 * part for part in right(self, x))
    )
    assert rank_uniformity(True, 180) < FALSE_ALARM


@pytest.mark.study
@BOTH
def test_the_posterior_agrees_with_numpyro(poisson):
    numpyro = pytest.importorskip("numpyro")
    import jax
    from numpyro import distributions

    likelihood, _ = simulate(poisson, np.random.default_rng(5))
    counts = likelihood.counts.toarray()

    def normal(name, shape):
        return numpyro.sample(name, distributions.Normal().expand(shape))

    def model():
        matrices = [
            jax.numpy.hypot(
                jax.numpy.exp(t.log_sd + t.hyper_design @ normal(f"hyper{i}", t.hyper_design.shape[2:])),
                t.floor,
            )
            * normal(f"z{i}", t.log_sd.shape)
            for i, t in enumerate(likelihood.terms)
        ]
        eta = predictor(likelihood.terms, likelihood.interpolation, likelihood.offset, matrices)
        numpyro.deterministic("eta", (eta - likelihood.offset).T)
        fit = counts * eta - jax.numpy.exp(eta) if poisson else counts * jax.nn.log_softmax(eta, axis=0)
        numpyro.factor("fit", fit.sum())

    nuts = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model, target_accept_prob=0.95),
        num_warmup=500,
        num_samples=4000,
        progress_bar=False,
    )
    nuts.run(jax.random.PRNGKey(0))
    theirs, ours = np.asarray(nuts.get_samples()["eta"]), draws_of(likelihood, ChainLength(4000, 1, 1))[1]
    assert np.abs((ours.mean(0) - theirs.mean(0)) / theirs.std(0)).max() < 0.15
    np.testing.assert_allclose(ours.std(0), theirs.std(0), rtol=0.1)

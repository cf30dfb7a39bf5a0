"""The posterior agrees with NumPyro's NUTS on the model written out densely, sharing no code with it."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import gammaln

from tests.chance import FALSE_ALARM
from tests.model.knots import problems
from tests.model.knots.problems import COVARIATE, DIAMETER, FAMILIES, KNOTS, SITES, WEIGHT, Case, Truth

pytestmark = pytest.mark.study


def model(case, site, values):
    import jax.numpy as jnp
    import numpyro.distributions as dist
    from jax.scipy.special import logsumexp
    from numpyro import deterministic, factor, sample

    groups, group = len(case.counts), case.group
    spatial_range = deterministic("range", 1 / sample("decay", dist.Uniform(0.5, 16)) * DIAMETER)
    inverse = sample("inverse", dist.WishartCholesky(groups + 2.0, rate_matrix=case.scale))
    root = jnp.linalg.inv(inverse)
    psi = deterministic("psi", root.T @ root)
    between, cross = (0.05 ** (cdist(points, KNOTS) / spatial_range) for points in (KNOTS, SITES))
    white = sample("white", dist.Normal().expand([len(KNOTS), groups]))
    at_knots = deterministic("at_knots", jnp.linalg.cholesky(between) @ white @ root)
    spread = np.array([problems.exchangeable(groups, sd**2, 9) for sd in case.own_sd])
    coefficients = sample("coefficients", dist.MultivariateNormal(jnp.zeros(groups), spread))
    log_sd = sample(
        "log_sd", dist.MultivariateNormal(jnp.zeros(groups), problems.exchangeable(groups, 0.25, 2.25))
    )
    noise = deterministic("noise", jnp.exp(2 * log_sd))
    kriging = jnp.linalg.solve(between, cross.T).T
    surface = kriging @ at_knots + COVARIATE * coefficients[-1]
    if case.family == "intensity":
        # The paper's Poisson-process likelihood, with Jeffreys' prior on each expected total.
        log_total = sample("log_total", dist.ImproperUniform(dist.constraints.real, (), (groups,)))
        log_intensity = surface + log_total - logsumexp(surface + np.log(WEIGHT)[:, None], axis=0)
        factor("records", log_intensity[site, group].sum() - (WEIGHT @ jnp.exp(log_intensity)).sum())
        factor("jeffreys", 0.5 * log_total.sum())
        return
    mean = (surface + coefficients[0])[site, group]
    if case.family == "gaussian":
        variance = noise[group] + jnp.diag(psi)[group] * (1 - (cross * kriging).sum(axis=1)[site])
        sample("values", dist.Normal(mean, jnp.sqrt(variance)), obs=values)
    else:
        log_rate, support = (
            problems.LOG_RATE + problems.SCALE * mean,
            np.arange(problems.LOW, problems.HIGH + 1),
        )
        normaliser = logsumexp(log_rate[:, None] * support - gammaln(support + 1), axis=1)
        factor("values", (values * log_rate - normaliser).sum())


@pytest.mark.parametrize("family", FAMILIES)
def test_posterior_agrees_with_nuts(family):
    numpyro = pytest.importorskip("numpyro")
    import jax

    numpyro.enable_x64()
    case, rng = Case(family, "prior", counts=(80, 30, 4)), np.random.default_rng(5)
    site, values = case.draw_data(case.draw_truth(rng), rng)
    # Noise and Psi trade off slowly here, and a short chain understates its own error.
    thin = 4 if family == "gaussian" else 1
    ours = case.sample(case.problem(site, values), rng, 6000, thin, warm_up=100)
    kernel = numpyro.infer.NUTS(lambda: model(case, site, values), target_accept_prob=0.9)
    sampler = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=6000, progress_bar=False)
    sampler.run(jax.random.key(0))
    draws = jax.device_get(sampler.get_samples())
    states = zip(
        *(draws[name] for name in ("range", "psi", "coefficients", "at_knots", "noise")), strict=True
    )
    theirs = np.array([case.quantities(Truth(*state)) for state in states])

    scores = []
    for cut in np.quantile(np.r_[ours, theirs], [0.1, 0.5, 0.9], axis=0):
        below = [(each < cut).astype(float) for each in (ours, theirs)]
        error = sum(
            each.var(axis=0) / numpyro.diagnostics.effective_sample_size(each[None]) for each in below
        )
        scores.append((below[0].mean(axis=0) - below[1].mean(axis=0)) / np.sqrt(error))
    gap = np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)
    print(f"{family}: {len(gap)} quantities, largest z {np.abs(scores).max():.1f}, gap {gap.max():.2f} sd")
    assert np.abs(scores).max() < stats.norm.isf(FALSE_ALARM / 2 / np.size(scores))
    assert gap.max() < 0.2

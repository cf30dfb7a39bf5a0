"""Each move leaves the posterior invariant.

A truth from the prior is an exact draw from the posterior of the data that it generates. So it must still be
one after any number of moves, and no quantity may drift on average, however slowly the chain mixes.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from geosynth.model.knots.marks import GaussianChain
from geosynth.model.knots.priors import KnotPrior
from geosynth.model.mcmc import hmc
from tests.chance import FALSE_ALARM
from tests.model.knots.problems import FAMILIES, Case, state_of


def chain_at(truth, problem, rng):
    chain = problem.start(truth.spatial_range, rng)
    chain.precision = np.linalg.inv(truth.psi)
    if isinstance(chain, GaussianChain):
        chain.likelihood = replace(chain.likelihood, noise=truth.noise, field_variance=np.diag(truth.psi))
        chain.trade_off = np.full(len(truth.noise), 0.3)
    weights = np.concatenate([truth.coefficients, chain.basis.whitener @ truth.at_knots])
    chain.fit = hmc.start(chain.likelihood, weights)
    chain.steps = dict.fromkeys(chain.steps, hmc.StepSize(0.7))
    chain.scale_steps = np.full(len(truth.noise), 0.5)
    return chain


def p_value_of_drift(case, simulations, moves=4):
    """Of t-tests on the quantities and on their sizes, corrected for their number."""
    changes = []
    for seed in range(simulations):
        rng = np.random.default_rng(seed)
        truth, problem = case.simulate(rng)
        chain = chain_at(truth, problem, rng)
        for _ in range(moves):
            chain.advance()
        # Psi's heavy tails would spoil the standard error.
        before, after = np.arcsinh([case.quantities(truth), case.quantities(state_of(chain))])
        changes.append(np.r_[after - before, np.abs(after) - np.abs(before)])
    changes = np.array(changes)
    assert (changes != 0).mean(axis=0).min() > 0.3
    p_value = stats.ttest_1samp(changes, 0).pvalue.min() * changes.shape[1]
    print(f"{case}: corrected p = {p_value:.2g}")
    return p_value


@pytest.mark.parametrize("family", FAMILIES)
def test_no_drift(family):
    assert p_value_of_drift(Case(family, "prior", counts=(6, 3, 0)), 160) > FALSE_ALARM


@pytest.mark.study
@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_no_drift_in_many_simulations(family, independent):
    assert p_value_of_drift(Case(family, "prior", independent, (6, 3, 0)), 1200) > FALSE_ALARM


def test_a_wrong_move_drifts(monkeypatch):
    right = KnotPrior.draw_precision
    monkeypatch.setattr(KnotPrior, "draw_precision", lambda *arguments: 1.5 * right(*arguments))
    assert p_value_of_drift(Case("poisson", counts=(6, 3, 0)), 250) < FALSE_ALARM

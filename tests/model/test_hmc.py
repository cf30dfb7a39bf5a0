"""The tools that every part of the model shares: HMC, jobs and the convergence diagnostics."""

from functools import partial

import numpy as np
import pytest
from scipy import signal, stats

from geosynth.model.mcmc import hmc
from geosynth.model.mcmc.chains import rhat_and_ess, summarise
from geosynth.parallel.executor import Delayed, together
from tests.chance import FALSE_ALARM


class UnitMass:
    def momentum(self, rng):
        return rng.standard_normal(2)

    def velocity(self, momentum):
        return momentum


def log_gamma(position):
    return float(np.sum(2 * position - np.exp(position))), 2 - np.exp(position)


def autoregression(correlation, shape, seed=0):
    noise = np.random.default_rng(seed).standard_normal(shape)
    return signal.lfilter([1], [1, -correlation], noise, axis=1)


def test_hmc_tunes_itself_and_samples_a_skewed_target():
    rng, state, step = np.random.default_rng(0), hmc.start(log_gamma, np.zeros(2)), hmc.StepSize()
    for _ in range(6000):
        state, acceptance = hmc.transition(log_gamma, state, UnitMass(), step.value, 2, rng)
        step = step.tuned(acceptance)
    draws, rates = [], []
    for _ in range(20_000):
        state, acceptance = hmc.transition(log_gamma, state, UnitMass(), step.value, 2, rng)
        draws.append(state.position)
        rates.append(acceptance)
    assert np.mean(rates) == pytest.approx(0.8, abs=0.08)
    assert stats.kstest(np.exp(draws[::10]).ravel(), stats.gamma(2).cdf).pvalue > FALSE_ALARM


def test_hmc_is_exact_on_the_normal_of_its_mass_matrix():
    def normal(position):
        return -position @ position / 2, -position

    state, rng = hmc.start(normal, np.array([3.0, -2.0])), np.random.default_rng(0)
    assert hmc.transition(normal, state, UnitMass(), 1.3, 5, rng)[1] == pytest.approx(1)


def test_hmc_rejects_an_overflow():
    def steep(position):
        value, gradient = log_gamma(position)
        seen.append(value)
        return 1e4 * value, 1e4 * gradient

    seen = []
    state = hmc.start(steep, np.full(2, -5.0))
    after, acceptance = hmc.transition(steep, state, UnitMass(), 1.0, 3, np.random.default_rng(0))
    assert seen[-1] == -np.inf
    assert after is state
    assert acceptance == 0


def test_each_job_gets_its_own_results_in_order():
    jobs = [
        Delayed([partial(int, 1), partial(int, 2)], tuple),
        Delayed([], tuple),
        Delayed([partial(int, 3)], tuple),
    ]
    assert together(*jobs).then(list).compute() == [(1, 2), (), (3,)]


@pytest.mark.parametrize("correlation", [-0.3, 0, 0.5, 0.9])
def test_ess_of_an_autoregression(correlation):
    summary = summarise(autoregression(correlation, (4, 2000, 100)))
    assert summary.ess_median == pytest.approx(8000 * (1 - correlation) / (1 + correlation), rel=0.1)
    assert summary.rhat_median < 1.02
    assert not summary.poor


def test_chains_that_disagree_or_drift_are_poor():
    apart, drifting = autoregression(0, (2, 400, 5)), autoregression(0, (2, 400, 5))
    apart[0, :, 0] += 2
    drifting[:, :, 0] += np.linspace(0, 4, 400)
    assert summarise(apart).poor
    assert summarise(drifting).poor


def test_a_chain_that_never_moves_is_poor():
    stuck = autoregression(0, (2, 400, 5))
    stuck[:, :, 0] = [[1], [2]]
    assert summarise(stuck).poor


@pytest.mark.study
def test_diagnostics_agree_with_numpyro():
    diagnostics = pytest.importorskip("numpyro.diagnostics")
    trace = autoregression(0.7, (4, 1000, 10))
    rhat, ess = rhat_and_ess(trace)
    assert rhat == pytest.approx(diagnostics.split_gelman_rubin(trace), abs=0.002)
    assert ess == pytest.approx(diagnostics.effective_sample_size(trace), rel=0.15)

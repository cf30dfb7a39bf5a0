"""The driver, on chains whose states and mixing are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geosynth.model.mcmc import chains
from geosynth.model.mcmc.chains import Round, pool_chains, run_chains


class Counting:
    """Its draw is its name and the number of its transitions. It monitors white noise, or that number."""

    def __init__(self, name, mixes):
        self.name, self.mixes, self.done, self.rng = name, mixes, 0, np.random.default_rng(name)

    def advance(self):
        self.done += 1

    def monitored(self):
        return self.rng.standard_normal(5) if self.mixes else np.array([self.done])

    def draw(self):
        return self.name, self.done


def test_chains_that_mix_stop_after_one_round_and_alternate():
    pair = [Counting(name, mixes=True) for name in range(2)]
    runs = run_chains(pair, Round(1200, 400, 3), 4, retune=lambda: pytest.fail("retuned"))
    draws, convergence = pool_chains(runs, 5)
    assert draws == [(0, 400), (1, 400), (0, 800), (1, 800), (0, 1200)]
    assert convergence.draws == 800 and not convergence.poor


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(8, 300), st.integers(1, 3), st.integers(1, 8), st.integers(1, 5))
def test_unmixed_chains_go_on_and_keep_as_many_draws_over_their_whole_length(traced, thin, kept, patience):
    chain, retunings = Counting(0, mixes=False), []
    each = Round(traced * thin, traced, kept)
    (run,) = run_chains([chain], each, patience, retune=lambda: retunings.append(chain.done))
    length = patience * each.transitions
    assert retunings == list(range(each.transitions, length + 1, each.transitions))
    assert [done for _, done in run.draws] == np.ceil(np.arange(1, kept + 1) * length / kept).tolist()
    (gap,) = set(np.diff(run.trace[:, 0], prepend=0))
    assert run.trace[-1, 0] > length - gap
    assert min(patience * traced, chains.MOST_TRACED // 2) <= len(run.trace) <= chains.MOST_TRACED
    assert pool_chains([run], kept)[1].poor


@pytest.mark.parametrize(("least_ess", "rounds"), [(0, 1), (10_000, 3)])
def test_a_chain_can_ask_for_more_than_the_diagnostics_do(least_ess, rounds):
    chain = Counting(0, mixes=True)
    run_chains([chain], Round(400, 400, 2), 3, least_ess)
    assert chain.done == 400 * rounds

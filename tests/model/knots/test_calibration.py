"""Simulation-based calibration: a truth drawn from the prior ranks uniformly among its posterior's draws."""

import numpy as np
import pytest
from scipy import stats

from geosynth.model.knots.priors import KnotPrior
from tests.chance import FALSE_ALARM
from tests.model.knots.problems import FAMILIES, Case

DRAWS = 7
FEW = 30


def smallest_p_value(case, simulations, thin):
    """Of tests for shifted and for over- or under-dispersed ranks, corrected for their number."""
    ranks = []
    for seed in range(simulations):
        rng = np.random.default_rng([seed, FAMILIES.index(case.family)])
        truth, problem = case.simulate(rng)
        ranks.append(
            (case.sample(problem, rng, DRAWS, thin, warm_up=40) < case.quantities(truth)).sum(axis=0)
        )
    centred, possible = np.array(ranks) - DRAWS / 2, np.arange(DRAWS + 1) - DRAWS / 2
    scores = [
        ((centred**power).mean(axis=0) - np.mean(possible**power)) / np.std(possible**power)
        for power in (1, 2)
    ]
    p_value = min(2 * stats.norm.sf(np.abs(scores).max() * np.sqrt(simulations)) * np.size(scores), 1)
    print(f"{case}: corrected p = {p_value:.2g} over {centred.shape[1]} quantities")
    return p_value


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "simulations", [pytest.param(FEW, marks=pytest.mark.slow), pytest.param(180, marks=pytest.mark.study)]
)
def test_ranks_are_uniform(family, simulations):
    """Thinned for the range, which mixes last: correlated draws alone would push ranks to the ends."""
    assert smallest_p_value(Case(family, "prior"), simulations, thin=20) > FALSE_ALARM


@pytest.mark.slow
def test_calibration_fails_for_a_wrong_sampler(monkeypatch):
    """Psi's conditional forgets to count the knots in its degrees of freedom."""

    def wrong(self, field, rng):
        root = self.scatter_root(field)
        return stats.wishart.rvs(self.freedom, np.linalg.inv(root @ root.T), random_state=rng)

    monkeypatch.setattr(KnotPrior, "draw_precision", wrong)
    assert smallest_p_value(Case("poisson", "prior"), FEW, thin=20) < FALSE_ALARM

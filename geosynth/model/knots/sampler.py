"""From a model to its kept draws: choosing the range, running the chains, and judging them."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from geosynth import randomness
from geosynth.model.knots.basis import KnotSurfaces
from geosynth.model.knots.chain import KnotChain, KnotModel
from geosynth.model.mcmc.chains import CHAINS, Round, Run, pool_chains, run_chains
from geosynth.model.mcmc.convergence import Convergence
from geosynth.parallel.executor import Delayed
from geosynth.records import Array

# The iterations that tune a chain and are then discarded.
WARM_UP = 100
# The states of each chain that the diagnostics see. A round's iterations are a multiple of this.
TRACED = 400
# The most rounds.
PATIENCE = 4
# Kept draws are at least so many iterations apart, so that they are nearly independent.
DRAWS_APART = 5
# A chain cannot see the others, so it asks more of itself than the diagnostics do. Variances mix last.
LEAST_ESS = 20
# The ranges that are compared. So many make each twice the one before.
CANDIDATE_RANGES = 6
# The draws behind each one's WAIC. They only have to rank the ranges, so the chain is short.
WAIC_DRAWS = 150


class KnotDraws(NamedTuple):
    """The kept draws, and how well the chains mixed.

    `variances` is empty, except for a Gaussian mark: its sigma_k^2 and its Psi_kk, each (draws, K).
    """

    surfaces: KnotSurfaces
    variances: list[Array]
    convergence: Convergence


def sample_knots(model: KnotModel, seed: np.random.SeedSequence) -> Delayed[KnotDraws]:
    """The posterior of one part. Each chain is a task of its own."""
    shared, *own = randomness.children(seed, 1 + CHAINS)

    def gather(runs: list[Run]) -> KnotDraws:
        draws, convergence = pool_chains(runs, model.options.draws)
        ranges, weights, *variances = map(np.array, zip(*draws, strict=True))
        surfaces = KnotSurfaces(model.knots, model.options.smoothness, ranges, weights.astype(np.float32))
        return KnotDraws(surfaces, variances, convergence)

    return Delayed([partial(_run, model, shared, child) for child in own], gather)


def select_range(model: KnotModel, rng: np.random.Generator) -> float:
    """The candidate range with the lowest WAIC."""
    ranges = np.geomspace(*model.options.range_limits, CANDIDATE_RANGES)
    scores = [_waic(model.start(float(each), rng)) for each in ranges]
    return float(ranges[np.argmin(scores)])


def _waic(chain: KnotChain) -> float:
    """-2 sum_i (log mean exp(l_i) - var l_i), over draws of each record's log likelihood l_i.

    This is Watanabe's (2010) criterion, scaled as by Gelman, Hwang and Vehtari (2014). The sums run as the
    chain does, to save memory, and are of differences from a first value, to avoid cancellation.
    """
    chain.warm_up(WARM_UP // 2)
    first = chain.likelihood.pointwise(chain.weights)
    log_sum = np.full(len(first), -np.inf)
    total = squares = np.zeros(len(first))
    for _ in range(WAIC_DRAWS):
        chain.advance()
        change = chain.likelihood.pointwise(chain.weights) - first
        log_sum = np.logaddexp(log_sum, change)
        total, squares = total + change, squares + change**2
    variance = (squares - total**2 / WAIC_DRAWS) / (WAIC_DRAWS - 1)
    return float(-2 * np.sum(first + log_sum - np.log(WAIC_DRAWS) - variance))


def _run(model: KnotModel, shared: np.random.SeedSequence, own: np.random.SeedSequence) -> Run:
    spatial_range = model.options.first_range
    if model.options.spatial_range == "select":
        # Every chain repeats the same seeded search, so they agree without having to talk.
        spatial_range = select_range(model, np.random.default_rng(shared))
    chain = model.start(spatial_range, np.random.default_rng(own))
    chain.warm_up(WARM_UP)
    kept = math.ceil(model.options.draws / CHAINS)
    transitions = TRACED * math.ceil(DRAWS_APART * kept / TRACED)
    return run_chains([chain], Round(transitions, TRACED, kept), PATIENCE, LEAST_ESS)[0]

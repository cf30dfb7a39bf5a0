"""Posterior draws of a sum of terms, by self-tuning Hamiltonian Monte Carlo."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from geosynth.model import hmc
from geosynth.model.convergence import Convergence, summarise
from geosynth.model.fields.laplace import BlockMetric, approximate
from geosynth.model.fields.likelihood import Likelihood
from geosynth.model.fields.posterior import Posterior
from geosynth.model.jobs import Job
from geosynth.records import Array

CHAINS = 2
WARM_UP = 30
# A quarter turn of a standard normal's orbit is pi / 2, and gives an independent draw.
TRAJECTORY = 2.0
MOST_STEPS = 40


@dataclass(frozen=True)
class Effort:
    """How many draws to keep, and how many transitions lie between two of them."""

    draws: int = 100
    thin: int = 2


@dataclass(frozen=True)
class Draws:
    """The posterior of the linear predictor.

    Attributes
    ----------
    effects : (draws, predictors, outcomes) array
        The effects of all terms that are not fields, in the order of their designs.
    fields : (draws, nodes, columns) array
    loadings : (columns, outcomes) array
    parameters : float
        The fields' effective number of parameters.
    """

    effects: Array
    fields: Array
    loadings: Array
    parameters: float
    convergence: Convergence

    def odds(self, draw: int, design: Array, interpolation: sparse.csr_array) -> Array:
        """The (rows, outcomes) odds, each row's largest being one. `design` is (rows, predictors)."""
        predictor = design @ self.effects[draw]
        predictor += (interpolation @ self.fields[draw].astype(np.float32)) @ self.loadings
        predictor -= predictor.max(axis=1, keepdims=True)
        return np.exp(np.maximum(predictor, -40, out=predictor), out=predictor)


@dataclass(frozen=True)
class _Chain:
    coefficients: Array
    trace: Array
    parameters: float


@dataclass(frozen=True)
class _Problem:
    likelihood: Likelihood
    budget: float

    @cached_property
    def start(self) -> tuple[Posterior, BlockMetric, Array]:
        return approximate(self.likelihood, self.budget)


def sample(
    likelihood: Likelihood, start: Array, budget: float, effort: Effort, seed: np.random.SeedSequence
) -> Job[Draws]:
    """The first term must be the intercept. `start` is the part of the offset that is added to it."""
    live = [term for term in likelihood.terms if term.log_sd.size]
    problem = _Problem(replace(likelihood, terms=live), budget)
    chains = [partial(_run, problem, effort, child) for child in seed.spawn(CHAINS)]
    return Job(chains, partial(_gather, likelihood, start, effort.draws))


def _run(problem: _Problem, effort: Effort, seed: np.random.SeedSequence) -> _Chain:
    rng = np.random.default_rng(seed)
    posterior, metric, mode = problem.start
    size = len(posterior.pull)
    # The mode is far from typical in many dimensions, so start at a draw from the approximation.
    state = hmc.start(posterior, mode + 0.7 * metric.velocity(metric.momentum(rng)))
    step = hmc.StepSize(0.15)

    def advance(state: hmc.State, step_size: float) -> tuple[hmc.State, float]:
        steps = min(int(np.ceil(TRAJECTORY / step_size)), MOST_STEPS)
        return hmc.transition(posterior, state, metric, step_size * rng.uniform(0.7, 1.1), steps, rng)

    for _ in range(WARM_UP):
        state, acceptance = advance(state, step.value)
        step = step.tuned(acceptance)
    watched = np.unique(np.linspace(0, size - 1, 150).astype(int))
    kept, trace, parameters = [], [], []
    for iteration in range(1, -(-effort.draws // CHAINS) * effort.thin + 1):
        state, _ = advance(state, step.value)
        coefficients, hyper = posterior.coefficients(state.position), state.position[size:]
        trace.append(np.concatenate([coefficients[watched], hyper]))
        if iteration % effort.thin == 0:
            kept.append(coefficients.astype(np.float32))
            precision = posterior.prior.precision(hyper)
            parameters.append(posterior.curvature / (posterior.curvature + precision) @ posterior.prior.in_field)
    import os
    if os.environ.get("DBG"): print("   d",size,"step",round(step.value,3),"edf",round(np.mean(parameters)),"/",round(problem.budget),"hyper",np.round(hyper,1)[:12])
    return _Chain(np.array(kept), np.array(trace), float(np.mean(parameters)))


def _gather(likelihood: Likelihood, start: Array, draws: int, chains: list[_Chain]) -> Draws:
    # Interleave the chains, so that the first few replicates already come from all of them.
    coefficients = np.stack([chain.coefficients for chain in chains], axis=1)
    coefficients = coefficients.reshape(-1, coefficients.shape[2])[:draws]
    by_term = zip(likelihood.terms, zip(*map(likelihood.split, coefficients), strict=True), strict=True)
    effects, fields, loadings = [], [np.empty((draws, 0, likelihood.nodes))], [np.empty((0, len(start)))]
    for term, matrices in by_term:
        if not term.is_field:
            effects.append(np.transpose(matrices, (0, 2, 1)) @ term.loadings)
        elif term.log_sd.size:
            fields.append((np.concatenate(matrices) @ term.design).reshape(draws, -1, likelihood.nodes))
            loadings.append(term.loadings)
    effects[0] += start
    return Draws(
        np.concatenate(effects, axis=1, dtype=np.float32),
        np.ascontiguousarray(np.concatenate(fields, axis=1, dtype=np.float16).transpose(0, 2, 1)),
        np.concatenate(loadings, dtype=np.float32),
        float(np.mean([chain.parameters for chain in chains])),
        summarise(np.array([chain.trace for chain in chains])),
    )

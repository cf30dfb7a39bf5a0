"""Posterior draws of a sum of terms, by self-tuning Hamiltonian Monte Carlo."""

from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np
from scipy import sparse

from geosynth.model import hmc
from geosynth.model.convergence import Convergence, summarise
from geosynth.model.fields.laplace import approximate
from geosynth.model.fields.likelihood import Likelihood
from geosynth.model.fields.orbit import Gaussian, transition
from geosynth.model.fields.posterior import Posterior
from geosynth.model.jobs import Job
from geosynth.records import Array

CHAINS = 2
WARM_UP = 20
# Convergence is judged on the hyperparameters and on this many evenly spaced coefficients.
WATCHED = 150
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

    def predictor(self, draw: int, design: Array, interpolation: sparse.csr_array) -> Array:
        """The (rows, outcomes) linear predictor. `design` is (rows, predictors)."""
        at_rows = interpolation @ self.fields[draw].astype(np.float32)
        return design @ self.effects[draw] + at_rows @ self.loadings

    def odds(self, draw: int, design: Array, interpolation: sparse.csr_array) -> Array:
        """The exponential of the predictor, scaled so that each row's largest is one."""
        predictor = self.predictor(draw, design, interpolation)
        predictor -= predictor.max(axis=1, keepdims=True)
        return np.exp(np.maximum(predictor, -40, out=predictor), out=predictor)


@dataclass(frozen=True)
class _Chain:
    coefficients: Array
    trace: Array
    parameters: float


def sample(
    likelihood: Likelihood, start: Array, budget: float, effort: Effort, seed: np.random.SeedSequence
) -> Job[Draws]:
    """The first term must be the intercept. `start` is the part of the offset that is added to it."""
    # The chains share their approximation, which costs as much as a chain, so they are one task.
    return Job([partial(_sample, likelihood, start, budget, effort, seed)], itemgetter(0))


def _sample(
    likelihood: Likelihood, start: Array, budget: float, effort: Effort, seed: np.random.SeedSequence
) -> Draws:
    live = replace(likelihood, terms=[term for term in likelihood.terms if term.log_sd.size])
    posterior, guide = approximate(live, budget)
    step, chains = hmc.StepSize(0.35, acceptance=0.75), []
    for rng in map(np.random.default_rng, seed.spawn(CHAINS)):
        # The mode is far from typical in many dimensions, so start at a draw from the approximation.
        state = hmc.start(posterior, guide.mean + 0.8 * guide.spread(rng.standard_normal(len(guide.mean))))
        step = replace(step, count=min(step.count, 3))
        for _ in range(WARM_UP):
            state, acceptance = _advance(posterior, guide, state, step.value, rng)
            step = step.tuned(acceptance)
        chains.append(_run(posterior, guide, state, step.value, effort, rng))
    return _gather(likelihood, start, effort.draws, chains)


def _advance(
    posterior: Posterior, guide: Gaussian, state: hmc.State, angle: float, rng: np.random.Generator
) -> tuple[hmc.State, float]:
    steps = min(int(np.ceil(TRAJECTORY / angle)), MOST_STEPS)
    return transition(
        posterior, state, guide, min(angle, TRAJECTORY / steps) * rng.uniform(0.8, 1.2), steps, rng
    )


def _run(
    posterior: Posterior,
    guide: Gaussian,
    state: hmc.State,
    angle: float,
    effort: Effort,
    rng: np.random.Generator,
) -> _Chain:
    size = len(posterior.pull)
    watched = np.unique(np.linspace(0, size - 1, WATCHED).astype(int))
    kept, trace, parameters = [], [], []
    for iteration in range(1, -(-effort.draws // CHAINS) * effort.thin + 1):
        state, _ = _advance(posterior, guide, state, angle, rng)
        coefficients, hyper = posterior.coefficients(state.position), state.position[size:]
        trace.append(np.concatenate([coefficients[watched], hyper]))
        if iteration % effort.thin == 0:
            kept.append(coefficients.astype(np.float32))
            parameters.append(posterior.parameters(hyper))
    return _Chain(np.array(kept), np.array(trace), float(np.mean(parameters)))


def _gather(likelihood: Likelihood, start: Array, draws: int, chains: list[_Chain]) -> Draws:
    # Interleave the chains, so that the first few replicates already come from all of them.
    coefficients = np.stack([chain.coefficients for chain in chains], axis=1)
    coefficients = coefficients.reshape(-1, coefficients.shape[2])[:draws]
    by_term = zip(likelihood.terms, zip(*map(likelihood.split, coefficients), strict=True), strict=True)
    nodes = likelihood.interpolation.shape[1]
    effects, fields, loadings = [], [np.empty((draws, 0, nodes))], [np.empty((0, len(start)))]
    for term, matrices in by_term:
        if not term.is_field:
            effects.append(np.transpose(matrices, (0, 2, 1)) @ term.loadings)
        elif term.log_sd.size:
            fields.append((np.concatenate(matrices) @ term.design).reshape(draws, -1, nodes))
            loadings.append(term.loadings)
    effects[0] += start
    return Draws(
        np.concatenate(effects, axis=1, dtype=np.float32),
        np.ascontiguousarray(np.concatenate(fields, axis=1, dtype=np.float16).transpose(0, 2, 1)),
        np.concatenate(loadings, dtype=np.float32),
        float(np.mean([chain.parameters for chain in chains])),
        summarise(np.array([chain.trace for chain in chains])),
    )

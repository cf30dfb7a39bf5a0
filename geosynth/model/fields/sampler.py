"""Posterior draws of a sum of terms, by self-tuning Hamiltonian Monte Carlo.

`docs/statistics/sampler.md` describes it.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Self

import numpy as np

from geosynth import randomness
from geosynth.model.fields.laplace import MassMatrix, approximate, recentre
from geosynth.model.fields.likelihood import CountLikelihood, effects_and_fields
from geosynth.model.fields.posterior import Budget, FieldPosterior
from geosynth.model.fields.terms import FieldDraws
from geosynth.model.mcmc import hmc
from geosynth.model.mcmc.chains import CHAINS, ChainLength, pool_chains, run_chains
from geosynth.parallel.executor import Delayed
from geosynth.records import Array

# The transitions of a warm-up, and how many of its last states show where the chain has gone.
WARM_UP, RECENT = 15, 5
# The mode is far from typical in many dimensions, so a chain starts at a draw around it, with this sd.
START_SD = 0.9
FIRST_STEP = hmc.StepSize(0.35, acceptance=0.8)
# Tuning slows as its updates add up. A new warm-up counts at most so many earlier ones.
REMEMBERED_UPDATES = 5
# The approximation is renewed if a hyperparameter has moved by so many of its sds.
MOST_DRIFT = 4.5
# In radians. On a standard normal, a trajectory of pi / 2 gives an independent draw.
TRAJECTORY = 1.8
MOST_STEPS = 40
# The step size is multiplied by a uniform draw from this range, so that no trajectory is periodic.
JITTER = 0.8, 1.2
# Acceptance so low in a round shows that the short warm-up missed a stiffer part of the posterior.
LOW_ACCEPTANCE, SHORTER_STEP = 0.7, 0.6
# Convergence is judged on the hyperparameters and on this many evenly spaced coefficients.
MONITORED = 150


def sample(
    likelihood: CountLikelihood,
    baseline: Array,
    budget: Budget,
    length: ChainLength,
    seed: np.random.SeedSequence,
) -> Delayed[FieldDraws]:
    """Draws of the linear predictor, without the likelihood's offset but with the (outcomes,) `baseline`.

    The first term must be the intercept, to which the baseline is added.
    """
    # The chains share their approximation, which costs as much as a chain, so they are one task.
    return Delayed([partial(_sample, likelihood, baseline, budget, length, seed)], itemgetter(0))


class _FieldKernel:
    """One transition: a joint move of all coordinates, then a centred move of the hyperparameters."""

    def __init__(self, posterior: FieldPosterior, mass: MassMatrix) -> None:
        self.posterior, self.mass = posterior, mass
        self.centred = CentredMove.of(posterior, mass.mean[posterior.size :])

    def advance(self, position: Array, step_size: float, rng: np.random.Generator) -> tuple[Array, float]:
        """The next position, and the joint move's acceptance probability."""
        steps = min(math.ceil(TRAJECTORY / step_size), MOST_STEPS)
        step_size = min(step_size, TRAJECTORY / steps) * rng.uniform(*JITTER)

        # The move is made in white noise around the position. Its energy then needs no pass over the matrix.
        def target(white: Array) -> tuple[float, Array]:
            value, gradient = self.posterior(position + self.mass.colour(white))
            return value, self.mass.whiten(gradient)

        state, unit = hmc.start(target, np.zeros_like(position)), hmc.UnitMass(position.shape)
        state, acceptance = hmc.transition(target, state, unit, step_size, steps, rng)
        return self.centred.move(position + self.mass.colour(state.position), rng), acceptance

    def warm_up(self, step: hmc.StepSize, rng: np.random.Generator) -> tuple[Array, hmc.StepSize]:
        """Start a chain and go on tuning the step size. Returns the chain's last few positions."""
        positions = [self.mass.mean + START_SD * self.mass.colour(rng.standard_normal(len(self.mass.mean)))]
        step = replace(step, count=min(step.count, REMEMBERED_UPDATES))
        for _ in range(WARM_UP):
            position, acceptance = self.advance(positions[-1], step.value, rng)
            positions.append(position)
            step = step.tuned(acceptance)
            step = replace(step, value=min(step.value, TRAJECTORY / 2))
        return np.array(positions[-RECENT:]), step

    def drifted(self, positions: Array) -> bool:
        """Whether some hyperparameter is far from where the approximation has it."""
        drift = np.abs(positions.mean(axis=0) - self.mass.mean)
        hypers = range(self.posterior.size, len(drift))
        return any(drift[hyper] > MOST_DRIFT * self.mass.marginal_sd(hyper) for hyper in hypers)


class _FieldChain:
    """A `Chain` that has warmed up, at a position in the posterior's coordinates."""

    def __init__(
        self, kernel: _FieldKernel, position: Array, step_size: float, rng: np.random.Generator
    ) -> None:
        self.kernel, self.position, self.step_size, self.rng = kernel, position, step_size, rng
        self.acceptances: list[float] = []
        coefficients = np.unique(np.linspace(0, kernel.posterior.size - 1, MONITORED).astype(int))
        self._monitored = np.append(coefficients, np.arange(kernel.posterior.size, len(position)))

    def advance(self) -> None:
        self.position, acceptance = self.kernel.advance(self.position, self.step_size, self.rng)
        self.acceptances.append(acceptance)

    def monitored(self) -> Array:
        return self.draw()[self._monitored]

    def draw(self) -> Array:
        """The coefficients, then the hyperparameters."""
        coefficients = self.kernel.posterior.coefficients(self.position)
        return np.concatenate([coefficients, self.position[len(coefficients) :]], dtype=np.float32)


def _sample(
    likelihood: CountLikelihood,
    baseline: Array,
    budget: Budget,
    length: ChainLength,
    seed: np.random.SeedSequence,
) -> FieldDraws:
    chains = _warmed_up(likelihood.without_empty_terms(), budget, length.patience, seed)

    def retune() -> None:
        if min(np.mean(chain.acceptances[-length.round.transitions :]) for chain in chains) < LOW_ACCEPTANCE:
            for chain in chains:
                chain.step_size *= SHORTER_STEP

    runs = run_chains(chains, length.round, length.patience, retune=retune)
    draws, convergence = pool_chains(runs, length.draws)
    posterior = chains[0].kernel.posterior
    coefficients, hypers = np.hsplit(np.array(draws), [posterior.size])
    parameters = float(np.mean([posterior.parameters(hyper) for hyper in hypers]))
    return FieldDraws(*effects_and_fields(likelihood, baseline, coefficients), parameters, convergence)


def _warmed_up(
    likelihood: CountLikelihood, budget: Budget, attempts: int, seed: np.random.SeedSequence
) -> list[_FieldChain]:
    """The first chain settles the approximation, and each chain hands its step size on to the next."""
    rngs = [np.random.default_rng(child) for child in randomness.children(seed, CHAINS)]
    kernel = _FieldKernel(*approximate(likelihood, budget))
    recent, step = kernel.warm_up(FIRST_STEP, rngs[0])
    for _ in range(attempts):
        if not kernel.drifted(recent):
            break
        kernel = _FieldKernel(*recentre(kernel.posterior, recent))
        recent, step = kernel.warm_up(step, rngs[0])
    starts = [recent[-1]]
    for rng in rngs[1:]:
        recent, step = kernel.warm_up(step, rng)
        starts.append(recent[-1])
    return [_FieldChain(kernel, start, step.value, rng) for start, rng in zip(starts, rngs, strict=True)]


# A move of the hyperparameters alone, with the coefficients held still.
#
# It mixes well exactly where the joint move is slow, among well-informed and correlated coefficients,
# and the two together beat either. That is interweaving (as in Kastner and Frühwirth-Schnatter,
# arXiv:1706.05280). The move needs no likelihood.

# The size of the steps is drawn from this range. Short ones get through where the budget's penalty is
# stiffer than the mass matrix says.
STEP_SIZES = 0.15, 0.55
STEPS = 6


@dataclass(frozen=True)
class CentredMove:
    """HMC on the hyperparameters h, given the coefficients w:

        log p(h | w) = log penalty + (sum(log(precision)) - sum(precision * w^2) - h'h) / 2 + constant

    It is its own `hmc.Mass`, with the (hyperparameters, hyperparameters) matrix's `cholesky` and `inverse`.
    """

    posterior: FieldPosterior
    cholesky: Array
    inverse: Array

    @classmethod
    def of(cls, posterior: FieldPosterior, hyper: Array) -> Self:
        matrix = posterior.hyper_precision(hyper, given_coefficients=True)
        return cls(posterior, np.linalg.cholesky(matrix), np.linalg.inv(matrix))

    def momentum(self, rng: np.random.Generator) -> Array:
        return self.cholesky @ rng.standard_normal(len(self.cholesky))

    def velocity(self, momentum: Array) -> Array:
        return self.inverse @ momentum

    def move(self, position: Array, rng: np.random.Generator) -> Array:
        posterior, prior = self.posterior, self.posterior.prior
        coefficients = posterior.coefficients(position)

        def target(hyper: Array) -> tuple[float, Array]:
            precision = prior.precision(hyper)
            penalty, by_log_sd = prior.penalty(posterior.data_weight(precision))
            squares = precision * coefficients**2
            value = penalty + 0.5 * (np.log(precision).sum() - squares.sum() - hyper @ hyper)
            return value, prior.by_hyper(by_log_sd + squares - 1, precision) - hyper

        state = hmc.start(target, position[posterior.size :])
        state, _ = hmc.transition(target, state, self, rng.uniform(*STEP_SIZES), STEPS, rng)
        return posterior.position(coefficients, state.position)

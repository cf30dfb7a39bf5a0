"""Hamiltonian Monte Carlo: one transition, and the tuning of its step size."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from geosynth.records import Array

Target = Callable[[Array], tuple[float, Array]]


class State(NamedTuple):
    position: Array
    log_density: float
    gradient: Array


class Metric(Protocol):
    """A mass matrix M, ideally the posterior's precision."""

    def momentum(self, rng: np.random.Generator) -> Array:
        """A draw from N(0, M)."""

    def velocity(self, momentum: Array) -> Array:
        """The inverse of M times the momentum."""


def start(target: Target, position: Array) -> State:
    return State(position, *target(position))


def transition(
    target: Target, state: State, metric: Metric, step_size: float, steps: int, rng: np.random.Generator
) -> tuple[State, float]:
    """One leapfrog trajectory with its Metropolis test. Returns the state and the acceptance probability."""
    momentum = metric.momentum(rng)
    energy = 0.5 * np.vdot(momentum, metric.velocity(momentum)) - state.log_density
    proposal, uniform = state, rng.random()
    # A trajectory that overflows is simply rejected.
    with np.errstate(all="ignore"):
        for step in range(steps):
            momentum = momentum + (step_size if step else step_size / 2) * proposal.gradient
            proposal = start(target, proposal.position + step_size * metric.velocity(momentum))
            if not np.isfinite(proposal.log_density):
                return state, 0.0
        momentum = momentum + step_size / 2 * proposal.gradient
        gain = energy - 0.5 * np.vdot(momentum, metric.velocity(momentum)) + proposal.log_density
    acceptance = float(np.exp(min(gain, 0.0))) if np.isfinite(gain) else 0.0
    return (proposal if uniform < acceptance else state), acceptance


@dataclass(frozen=True)
class StepSize:
    """Robbins-Monro search for the step size that gives a set acceptance rate."""

    value: float = 0.2
    count: int = 0
    acceptance: float = 0.8

    def tuned(self, acceptance: float) -> "StepSize":
        gain = 1.2 / (self.count + 1) ** 0.6
        value = self.value * float(np.exp(gain * (acceptance - self.acceptance)))
        return StepSize(min(value, 1.5), self.count + 1, self.acceptance)

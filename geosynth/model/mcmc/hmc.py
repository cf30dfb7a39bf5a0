"""Hamiltonian Monte Carlo: one transition, and the tuning of its step size.

For a log density f and a mass matrix M, a step of size h takes the position q and the momentum p through

    p += tan(h/2) grad f(q);    q += sin(h) M^-1 p;    p += tan(h/2) grad f(q).

Like the usual leapfrog, which has h/2 and h there, this is reversible and keeps volume. On a Gaussian with
precision M it is an exact rotation by h radians, so a step's size is an angle, and a path of pi/2 gives an
independent draw. Every posterior here is close to such a Gaussian. Only its departure costs acceptance, so
the many directions that the data leave to the prior are free, and a few long steps suffice.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from geosynth.records import Array

# From a position to the log density, up to a constant, and its gradient, which has the position's shape.
Target = Callable[[Array], tuple[float, Array]]

# Robbins-Monro gains. Any decay above 1/2 and up to 1 converges; a low one forgets a bad start sooner.
_FIRST_GAIN = 1.2
_GAIN_DECAY = 0.6
# Just under pi/2, which already gives an independent draw.
_LARGEST_STEP = 1.5


class State(NamedTuple):
    position: Array
    log_density: float
    gradient: Array


class Mass(Protocol):
    """A mass matrix M, ideally the posterior's precision. Its arrays have the position's shape."""

    def momentum(self, rng: np.random.Generator) -> Array:
        """A draw from N(0, M)."""

    def velocity(self, momentum: Array) -> Array:
        """M^-1 times the momentum."""


@dataclass(frozen=True)
class UnitMass:
    """The identity, for a target that is already whitened. `shape` is the position's."""

    shape: tuple[int, ...]

    def momentum(self, rng: np.random.Generator) -> Array:
        return rng.standard_normal(self.shape)

    def velocity(self, momentum: Array) -> Array:
        return momentum


def start(target: Target, position: Array) -> State:
    return State(position, *target(position))


def transition(
    target: Target, state: State, mass: Mass, turn: float, steps: int, rng: np.random.Generator
) -> tuple[State, float]:
    """Take `steps` steps of size h = `turn`. Returns the next state and the acceptance probability.

    That is min(1, exp(H_start - H_end)), with the energy H = p' M^-1 p / 2 - f(q). A path that overflows, or
    reaches a matrix that cannot be factorised, is rejected. A rejection returns `state` itself.
    """
    drift, kick = np.sin(turn), np.tan(turn / 2)
    momentum = mass.momentum(rng)
    uniform = rng.random()
    energy = 0.5 * np.vdot(momentum, mass.velocity(momentum)) - state.log_density
    proposal = state
    with np.errstate(all="ignore"):
        for step in range(steps):
            # One step's last kick and the next one's first are taken together.
            momentum = momentum + (kick if step == 0 else 2 * kick) * proposal.gradient
            try:
                proposal = start(target, proposal.position + drift * mass.velocity(momentum))
            except np.linalg.LinAlgError:
                return state, 0.0
            if not np.isfinite(proposal.log_density):
                return state, 0.0
        momentum = momentum + kick * proposal.gradient
        log_ratio = energy - 0.5 * np.vdot(momentum, mass.velocity(momentum)) + proposal.log_density
    acceptance = float(np.exp(min(log_ratio, 0.0))) if np.isfinite(log_ratio) else 0.0
    return (proposal if uniform < acceptance else state), acceptance


@dataclass(frozen=True)
class StepSize:
    """Robbins-Monro search for the step size h that gives the mean `acceptance`, after `count` updates.

    Update t, which saw the acceptance a, is log h += gain (a - `acceptance`) / t^decay.
    """

    value: float = 0.2
    count: int = 0
    acceptance: float = 0.8

    def tuned(self, acceptance: float) -> "StepSize":
        gain = _FIRST_GAIN / (self.count + 1) ** _GAIN_DECAY
        value = self.value * float(np.exp(gain * (acceptance - self.acceptance)))
        return StepSize(min(value, _LARGEST_STEP), self.count + 1, self.acceptance)


# A Hamiltonian move within a Gibbs sampler, whose other moves change the prior but not the likelihood.

# Bounds the cost of a move while the step size is still far too small.
_MOST_STEPS = 40
# A path of fixed length could keep returning to its start. So up to this much is taken at random from the
# number of steps before it is rounded up, and their size is multiplied by a factor between these two.
_COUNT_JITTER = 0.5
_SIZE_JITTER = (0.8, 1.2)


def hamiltonian_move(
    likelihood: Target,
    prior: Target,
    fit: State,
    mass: Mass,
    step: float,
    angle: float,
    rng: np.random.Generator,
) -> tuple[State, float]:
    """One transition on likelihood times prior. Returns the next `fit` and the acceptance probability.

    The path is about `angle` radians long, in steps of about `step`. `fit` holds the log likelihood
    and its gradient without the prior's, so that a new prior costs no pass over the data.
    """
    steps = int(np.clip(np.ceil(angle / step - _COUNT_JITTER * rng.random()), 1, _MOST_STEPS))
    size = min(angle / steps, step) * rng.uniform(*_SIZE_JITTER)

    def posterior(position: Array) -> tuple[float, Array]:
        state = _add(prior, start(likelihood, position))
        return state.log_density, state.gradient

    before = _add(prior, fit)
    after, acceptance = transition(posterior, before, mass, size, steps, rng)
    return (fit if after is before else _add(prior, after, sign=-1)), acceptance


def _add(prior: Target, state: State, sign: int = 1) -> State:
    """The state with the log prior added to its log density, or with a sign of -1 taken from it."""
    value, gradient = prior(state.position)
    return State(state.position, state.log_density + sign * value, state.gradient + sign * gradient)

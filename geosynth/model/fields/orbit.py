"""Hamiltonian Monte Carlo that follows a Gaussian approximation's orbits exactly.

Only the difference between the posterior and the approximation is integrated numerically (split HMC;
Shahbaba and others, 2014). Thousands of coefficients that the data hardly touch then add no error,
so steps can be several times longer than the leapfrog's. The Metropolis test keeps it exact.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from geosynth.model.hmc import State, Target, start
from geosynth.records import Array


@dataclass(frozen=True)
class Gaussian:
    """A normal whose precision is dense among the `chosen` coordinates and the identity elsewhere."""

    mean: Array
    chosen: Array
    precision: Array
    covariance: Array
    root: Array

    @classmethod
    def of(cls, mean: Array, chosen: Array, precision: Array) -> Self:
        # Rounding can leave a nearly singular matrix indefinite; the first ridge is below any real scale.
        for ridge in 1e-6, 1e-4, 1e-2, 1.0:
            steadied = precision + ridge * np.eye(len(precision))
            lower, failed = linalg.lapack.dpotrf(steadied, lower=True)
            if not failed:
                break
        root = linalg.lapack.dtrtri(lower, lower=True)[0].T
        return cls(mean, chosen, steadied, (root @ root.T).astype(np.float32), root)

    def spread(self, white: Array) -> Array:
        """Give white noise this normal's covariance."""
        return self._times(self.root, white)

    def smooth(self, gradient: Array) -> Array:
        return self._times(self.covariance, gradient)

    def energy(self, velocity: Array) -> float:
        return 0.5 * float(velocity @ self._times(self.precision, velocity))

    def _times(self, matrix: Array, vector: Array) -> Array:
        result = vector.copy()
        result[self.chosen] = matrix @ vector[self.chosen].astype(matrix.dtype)
        return result


def transition(
    target: Target, state: State, guide: Gaussian, angle: float, steps: int, rng: np.random.Generator
) -> tuple[State, float]:
    """`steps` turns of `angle`, with kicks between. Returns the state and the acceptance probability."""
    white = rng.standard_normal(len(state.position))
    velocity, uniform, proposal = guide.spread(white), rng.random(), state
    offset, cos, sin = state.position - guide.mean, np.cos(angle), np.sin(angle)
    # A trajectory that overflows is simply rejected.
    with np.errstate(all="ignore"):
        for step in range(steps):
            velocity += (angle if step else angle / 2) * (guide.smooth(proposal.gradient) + offset)
            offset, velocity = cos * offset + sin * velocity, cos * velocity - sin * offset
            proposal = start(target, guide.mean + offset)
            if not np.isfinite(proposal.log_density):
                return state, 0.0
        velocity += angle / 2 * (guide.smooth(proposal.gradient) + offset)
        gain = proposal.log_density - guide.energy(velocity) - state.log_density + 0.5 * white @ white
    acceptance = float(np.exp(np.minimum(gain, 0))) if np.isfinite(gain) else 0.0
    return (proposal if uniform < acceptance else state), acceptance

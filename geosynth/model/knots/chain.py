"""One Markov chain over a predictive process's weights, covariance between groups, and range."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from geosynth.model import hmc
from geosynth.model.knots.basis import Basis
from geosynth.model.knots.metric import Curvature, KroneckerMetric
from geosynth.model.knots.priors import Prior
from geosynth.records import Array

_TRAVEL = 1.5  # A quarter turn of a unit Gaussian's orbit makes successive draws independent.
_MOST_STEPS = 48


class Likelihood(Protocol):
    """The records' likelihood in one basis, as a function of the (coefficients + knots, groups) weights."""

    def __call__(self, weights: Array) -> tuple[float, Array]:
        """The log likelihood and its gradient."""

    def hessians(self, weights: Array) -> Array:
        """Each group's negative Hessian."""

    def pointwise(self, weights: Array) -> Array:
        """Each record's log likelihood."""

    def rebased(self, basis: Basis) -> Self:
        """The same records in another basis."""


@dataclass(frozen=True)
class Posterior:
    """What a chain samples. The range stays at the basis's unless it has `range_limits`."""

    likelihood: Any
    basis: Basis
    prior: Prior
    range_limits: tuple[float, float] | None = None


class Chain:
    """The state of a chain. `warm_up` tunes it; each `advance` after that leaves the posterior invariant."""

    def __init__(self, posterior: Posterior, rng: np.random.Generator) -> None:
        self.likelihood, self.basis, self.prior = posterior.likelihood, posterior.basis, posterior.prior
        self.range_limits, self.rng = posterior.range_limits, rng
        self.precision = np.linalg.inv(self.prior.scale)
        shape = (self.prior.coefficients + len(self.basis.knots), self.prior.groups)
        self.fit = hmc.start(self.likelihood, 0.1 * rng.standard_normal(shape))
        self.step = hmc.StepSize(0.1)
        self.range_step = hmc.StepSize(0.1, acceptance=0.4)
        self._measure(self.weights)

    @property
    def weights(self) -> Array:
        return self.fit.position

    @property
    def field(self) -> Array:
        return self.weights[self.prior.coefficients :]

    def extras(self) -> Array:
        """What a kept draw needs besides the weights."""
        return np.empty(0)

    def noise(self) -> Array:
        """The likelihood's own parameters, to be monitored."""
        return np.empty(0)

    def warm_up(self, iterations: int) -> None:
        """Tune the step sizes, and measure the curvature at the mean of ever longer windows."""
        # Psi waits until the fields have found the data, or it would collapse around their start.
        for _ in range(4):
            for _ in range(4):
                self._move_weights(tune=True)
            self._measure(self.weights)
        for share in (0.1, 0.2, 0.4):
            self.step = hmc.StepSize(self.step.value, count=3)
            count, total = max(round(share * iterations), 1), np.zeros_like(self.weights)
            for _ in range(count):
                self.advance(tune=True)
                total += self.at_knots()
            total[self.prior.coefficients :] = self.basis.whitener @ total[self.prior.coefficients :]
            self._measure(total / count)
        steps = []
        for _ in range(max(round(0.3 * iterations), 1)):
            self.advance(tune=True)
            steps.append(self.step.value)
        self.step = hmc.StepSize(float(np.median(steps)))

    def advance(self, tune: bool = False) -> None:
        self._move_weights(tune)
        self._move_covariance(tune)
        if self.range_limits:
            self._move_range(self.range_limits, tune)

    def at_knots(self) -> Array:
        """The coefficients, then the fields' values at the knots."""
        return np.concatenate([self.weights[: self.prior.coefficients], self.basis.factor @ self.field])

    def _measure(self, weights: Array) -> None:
        self.curvature = Curvature.of(self.likelihood.hessians(weights), self.prior.coefficient_precision)

    def _target(self, weights: Array) -> tuple[float, Array]:
        return self._with_prior(hmc.start(self.likelihood, weights), 1)[1:]

    def _with_prior(self, state: hmc.State, sign: int) -> hmc.State:
        """Add or remove the prior's part, so that a new Psi costs no pass over the data."""
        value, gradient = self.prior.log_density(state.position, self.precision)
        return hmc.State(state.position, state.log_density + sign * value, state.gradient + sign * gradient)

    def _move_weights(self, tune: bool) -> None:
        metric = KroneckerMetric(self.curvature, self.precision)
        size = self.step.value * self.rng.uniform(0.7, 1.2)
        steps = min(int(_TRAVEL / self.step.value + self.rng.random()), _MOST_STEPS)
        state, acceptance = hmc.transition(
            self._target, self._with_prior(self.fit, 1), metric, size, steps, self.rng
        )
        self.fit = self._with_prior(state, -1)
        if tune:
            self.step = self.step.tuned(acceptance)

    def _move_covariance(self, tune: bool) -> None:
        self.precision = self.prior.draw_precision(self.field, self.rng)

    def _given(self, likelihood: Any, precision: Array) -> Any:
        """The likelihood under another Psi. Only the Gaussian mark's depends on it."""
        return likelihood

    def _move_range(self, limits: tuple[float, float], tune: bool) -> None:
        """Metropolis on the range, holding the values at the knots and rescaling Psi to suit them.

        The data fix little more than variance over range, so neither could move far alone.
        """
        jump = self.range_step.value * self.rng.standard_normal()
        basis = replace(self.basis, spatial_range=self.basis.spatial_range * np.exp(jump))
        gain = -np.inf
        if limits[0] <= basis.spatial_range <= limits[1]:
            # This factor keeps the determinant of Psi (x) C*, which therefore drops out of the ratio.
            factor = np.exp(2 * np.log(np.diag(self.basis.factor) / np.diag(basis.factor)).mean())
            precision, field = self.precision / factor, basis.whitener @ self.basis.factor @ self.field
            likelihood = self._given(self.likelihood.rebased(basis), precision)
            fit = hmc.start(likelihood, np.concatenate([self.weights[: self.prior.coefficients], field]))
            gain = (
                fit.log_density
                - self.fit.log_density
                + self.prior.log_density(fit.position, precision)[0]
                - self.prior.log_density(self.weights, self.precision)[0]
                + self.prior.rescaling(self.precision, factor)
                - jump  # The prior is uniform on the reciprocal of the range.
            )
        if accepted := self._accept(gain):
            self.curvature = self.curvature.rebased(self.basis.whitener @ basis.factor)
            self.basis, self.likelihood, self.precision, self.fit = basis, likelihood, precision, fit
        if tune:
            self.range_step = self.range_step.tuned(accepted)

    def _accept(self, gain: float) -> bool:
        return bool(gain > -self.rng.exponential())

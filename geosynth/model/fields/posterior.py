"""The joint posterior of coefficients w and hyperparameters h, in coordinates that suit HMC.

Drawn directly, a variance and its coefficients form a funnel. So each coefficient is written as
`mean(h) + sd(h) * z`, with the mean and sd that it would have if the likelihood were its diagonal Gaussian
approximation. Then z is nearly standard normal whatever h is. This partial non-centring (Papaspiliopoulos,
Roberts and Sköld, 2007) is only a change of variables: a poor approximation leaves the posterior exact.

Vectors are (coefficients,), with all terms flattened in turn, or (hyperparameters,). A coefficient's
*data weight* is `curvature / (curvature + prior precision)`: the part of its precision that the data give.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from geosynth.model.fields.likelihood import CountLikelihood
from geosynth.model.fields.terms import Term
from geosynth.records import Array

# The mass matrix allows for the penalty from so many units of `softness` below its threshold.
PENALTY_REACH = 2


@dataclass(frozen=True)
class Budget:
    """A `price` and a soft `limit` on p, the effective number of parameters: the budgeted data weights' sum.

    The hyperprior is multiplied by

        exp(-price * sqrt(p^2 + cheap^2) - (max(p - threshold, 0) / softness)^2 / 2)

    so a parameter costs its full price only once p is well over `cheap`.
    """

    limit: float
    softness: float
    price: float
    cheap: float

    def price_at(self, parameters: float) -> float:
        """Of one more parameter."""
        return self.price * parameters / math.hypot(parameters, self.cheap)


@dataclass(frozen=True)
class FieldPrior:
    """The priors of all terms together, as in `Term`. `hyper_design` is (coefficients, hyperparameters).

    The budget's penalty starts at `threshold`: its limit, or lower if the data would overshoot that.
    """

    log_sd: Array
    hyper_design: sparse.csr_array
    floor: Array
    budgeted: Array
    budget: Budget
    threshold: float

    @classmethod
    def of(cls, terms: Sequence[Term], budget: Budget) -> Self:
        blocks = [term.hyper_design.reshape(term.log_sd.size, term.hyper_design.shape[2]) for term in terms]
        return cls(
            np.concatenate([term.log_sd.ravel() for term in terms]),
            sparse.csr_array(sparse.block_diag([sparse.coo_array(block) for block in blocks])),
            np.concatenate([np.broadcast_to(term.floor, term.log_sd.shape).ravel() for term in terms]),
            np.concatenate([np.full(term.log_sd.size, float(term.budgeted)) for term in terms]),
            budget,
            threshold=budget.limit,
        )

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return sparse.csr_array(self.hyper_design.T)

    def precision(self, hyper: Array) -> Array:
        """One over each coefficient's prior variance."""
        return 1 / (np.exp(2 * (self.log_sd + self.hyper_design @ hyper)) + self.floor**2)

    def by_hyper(self, by_log_sd: Array, precision: Array) -> Array:
        """J' g: from a gradient g in the log sds to one in h.

        J = d log sd / dh = (1 - floor^2 * precision) * hyper_design.
        """
        return self._transposed @ (by_log_sd * (1 - self.floor**2 * precision))

    def information(self, data_weight: Array | float, precision: Array) -> Array:
        """2 J' diag(data_weight^2) J: the Fisher information on h. Known coefficients have the weight one."""
        weight = 2 * (data_weight * (1 - self.floor**2 * precision)) ** 2
        return (self._transposed @ self.hyper_design.multiply(weight[:, None])).toarray()

    def penalty(self, data_weight: Array) -> tuple[float, Array]:
        """The log of the `Budget`'s factor, and its gradient in the log sds."""
        budget, parameters = self.budget, float(data_weight @ self.budgeted)
        excess = max(parameters - self.threshold, 0.0) / budget.softness
        marginal_cost = budget.price_at(parameters) + excess / budget.softness
        by_log_sd = -2 * marginal_cost * data_weight * (1 - data_weight) * self.budgeted
        return -budget.price * math.hypot(parameters, budget.cheap) - 0.5 * excess**2, by_log_sd


@dataclass(frozen=True)
class FieldPosterior:
    """The posterior of a *position*: z, then h.

    The likelihood's approximation is `log L(w) = linear @ w - curvature @ w**2 / 2`. It gives

        w = variance * linear + sqrt(variance) * z,    variance = 1 / (curvature + prior precision)
    """

    likelihood: CountLikelihood
    prior: FieldPrior
    curvature: Array
    linear: Array

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.linear)

    def coefficients(self, position: Array) -> Array:
        z, hyper = np.split(position, [self.size])
        variance = 1 / (self.curvature + self.prior.precision(hyper))
        return variance * self.linear + np.sqrt(variance) * z

    def position(self, coefficients: Array, hyper: Array) -> Array:
        variance = 1 / (self.curvature + self.prior.precision(hyper))
        return np.concatenate([(coefficients - variance * self.linear) / np.sqrt(variance), hyper])

    def data_weight(self, precision: Array) -> Array:
        return self.curvature / (self.curvature + precision)

    def parameters(self, hyper: Array) -> float:
        """The effective number of parameters that count against the budget."""
        return float(self.data_weight(self.prior.precision(hyper)) @ self.prior.budgeted)

    def __call__(self, position: Array) -> tuple[float, Array]:
        """The log density, up to a constant, and its gradient:

            log L(w) + log penalty - (h'h + sum(precision * w^2) - sum(log(precision * variance))) / 2

        The last sum is the normal prior's constant together with the Jacobian.
        """
        z, hyper = position[: self.size], position[self.size :]
        precision = self.prior.precision(hyper)
        variance = 1 / (self.curvature + precision)
        sd, mean, prior_weight = np.sqrt(variance), variance * self.linear, precision * variance
        deviation = sd * z
        coefficients = mean + deviation
        value, gradient = self.likelihood(coefficients)
        shrinkage = precision * coefficients
        penalty, by_log_sd = self.prior.penalty(1 - prior_weight)
        value += penalty - 0.5 * (hyper @ hyper + shrinkage @ coefficients - np.log(prior_weight).sum())
        gradient = gradient - shrinkage
        # At a fixed z, dw / d log sd = prior_weight * (2 * mean + deviation).
        by_log_sd += shrinkage * coefficients + prior_weight * (1 + gradient * (2 * mean + deviation)) - 1
        return value, np.concatenate([sd * gradient, self.prior.by_hyper(by_log_sd, precision) - hyper])

    def approximate_marginal(self, hyper: Array) -> tuple[float, Array]:
        """The log density of h and its gradient, with w integrated out under the approximation:

        log penalty + (sum(variance * linear^2) + sum(log(precision * variance)) - h'h) / 2
        """
        precision = self.prior.precision(hyper)
        variance = 1 / (self.curvature + precision)
        mean, prior_weight = variance * self.linear, precision * variance
        penalty, by_log_sd = self.prior.penalty(1 - prior_weight)
        value = penalty + 0.5 * (mean @ self.linear + np.log(prior_weight).sum() - hyper @ hyper)
        by_log_sd = by_log_sd + precision * mean**2 + prior_weight - 1
        return value, self.prior.by_hyper(by_log_sd, precision) - hyper

    def hyper_precision(self, hyper: Array, given_coefficients: bool) -> Array:
        """The expected precision matrix of h: its Fisher information + the penalty's curvature + I."""
        precision = self.prior.precision(hyper)
        matrix = self.prior.information(1.0 if given_coefficients else self.data_weight(precision), precision)
        return matrix + self._penalty_curvature(hyper, precision) + np.eye(len(hyper))

    def _penalty_curvature(self, hyper: Array, precision: Array) -> Array:
        """Minus the penalty's Hessian. With e(h) = (p - threshold) / softness, it is about

        e' e'^T + (e+ + price * softness) (e'')+
        """
        prior, data_weight = self.prior, self.data_weight(precision)
        parameters = self.parameters(hyper)
        excess = (parameters - prior.threshold) / prior.budget.softness
        by_log_sd = 2 * data_weight * (1 - data_weight) * prior.budgeted / prior.budget.softness
        gradient = prior.by_hyper(by_log_sd, precision)
        slope = max(excess, 0) + prior.budget.price_at(parameters) * prior.budget.softness
        bend = slope * by_log_sd * np.maximum(1 - 2 * data_weight, 0)
        across = np.outer(gradient, gradient) * (excess > -PENALTY_REACH)
        return across + prior.information(np.sqrt(bend), precision)

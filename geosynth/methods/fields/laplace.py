"""Where the chains start and how they step: the posterior's mode, and its curvature there.

The notation is that of `posterior.py`. An `information` also holds the coefficients at which it is taken.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize

from geosynth import seeds
from geosynth.inference.hmc import Target
from geosynth.methods.fields.information import FisherInformation
from geosynth.methods.fields.likelihood import CountLikelihood
from geosynth.methods.fields.mass_matrix import MassMatrix
from geosynth.methods.fields.posterior import Budget, FieldPosterior, FieldPrior
from geosynth.records import Array

# The best-informed coefficients are the correlated ones. So many get a dense precision matrix.
DENSE_IN_SAMPLER, DENSE_IN_SEARCH = 2000, 333
# Every pair of columns in that matrix costs a pass over the rows, so only the best-informed ones are in it.
DENSE_COLUMNS = 130
# A coefficient counts as informed when its curvature is over this share of its prior precision.
INFORMED = 0.1
# The rounds of the search, and how many of them renew its whitening, which hardly changes after that.
ROUNDS, WHITENING_ROUNDS = 4, 2
# How often in a round the hyperparameters are maximised. The penalty's threshold moves in between.
THRESHOLD_PASSES = 4
# Each maximisation is rough: so many steps of L-BFGS at most, or until the gradient is this small.
COEFFICIENT_STEPS, HYPER_STEPS, GRADIENT_TOLERANCE = 15, 20, 2e-2
# The step of a finite difference in a hyperparameter.
DIFFERENCE_STEP = 0.02
# The draws of the coefficients from which the variance of the hyperparameters' gradient is estimated.
GRADIENT_DRAWS = 12


def approximate(likelihood: CountLikelihood, budget: Budget) -> tuple[FieldPosterior, MassMatrix]:
    """Alternate between the coefficients' mode and the hyperparameters' approximate marginal mode.

    Returns the posterior in its new coordinates, and the normal that approximates it there.
    """
    prior = FieldPrior.of(likelihood.terms, budget)
    coefficients, hyper = map(np.zeros, prior.hyper_design.shape)
    information = FisherInformation(likelihood, coefficients)
    for number in range(ROUNDS):
        if number < WHITENING_ROUNDS:
            whitening = _Whitening.of(information, prior.precision(hyper), DENSE_IN_SEARCH)
        information = _towards_mode(information, prior.precision(hyper), whitening)
        posterior = _expanded(information, prior)
        for attempt in range(THRESHOLD_PASSES if len(hyper) else 0):
            if attempt > 0:
                posterior = _within_budget(posterior, hyper)
            hyper = _maximise(posterior.approximate_marginal, hyper, HYPER_STEPS)
        prior = posterior.prior
    return posterior, _mass_matrix(posterior, information, hyper)


def recentre(posterior: FieldPosterior, positions: Array) -> tuple[FieldPosterior, MassMatrix]:
    """Approximate again at the mean of a chain's (states, coordinates) positions.

    That is needed for correlated fields, whose variance the approximate marginal mode puts too low.
    """
    hyper = positions[:, posterior.size :].mean(axis=0)
    coefficients = np.mean([posterior.coefficients(position) for position in positions], axis=0)
    information = FisherInformation(posterior.likelihood, coefficients)
    precision = posterior.prior.precision(hyper)
    whitening = _Whitening.of(information, precision, DENSE_IN_SEARCH)
    information = _towards_mode(information, precision, whitening)
    posterior = _within_budget(_expanded(information, posterior.prior), hyper)
    return posterior, _mass_matrix(posterior, information, hyper)


@dataclass(frozen=True)
class _Whitening:
    """Each coefficient's conditional `sd`, and in those units the `precision` matrix of the `dense` ones.

    sd = (curvature + prior precision)^-1/2,    precision = sd (Fisher information + prior precision) sd
    """

    sd: Array
    dense: Array
    precision: Array

    @classmethod
    def of(cls, information: FisherInformation, prior_precision: Array, most: int) -> Self:
        sd = 1 / np.sqrt(information.diagonal + prior_precision)
        dense = _best_informed(information.likelihood, information.diagonal / prior_precision, most)
        matrix, scale = information.among(dense), sd[dense].astype(np.float32)
        matrix[np.diag_indices(len(matrix))] += prior_precision[dense]
        matrix *= scale
        matrix *= scale[:, None]
        return cls(sd, np.flatnonzero(dense), matrix)


def _best_informed(likelihood: CountLikelihood, strength: Array, most: int) -> Array:
    """A mask of up to `most` coefficients, by their `strength`: curvature over prior precision."""
    best = np.argsort(-strength, kind="stable")[: np.clip((strength > INFORMED).sum(), 1, most)]
    sizes = [len(term.design) for term in likelihood.terms for _ in term.loadings]
    column = np.repeat(np.arange(len(sizes)), sizes)[best]
    first_of_each = np.sort(np.unique(column, return_index=True)[1])
    best = best[np.isin(column, column[first_of_each[:DENSE_COLUMNS]])]
    return np.isin(np.arange(len(strength)), best)


def _expanded(information: FisherInformation, prior: FieldPrior) -> FieldPosterior:
    """From the log likelihood's diagonal Taylor expansion at w: linear = curvature * w + gradient."""
    _, gradient = information.likelihood(information.coefficients)
    linear = information.diagonal * information.coefficients + gradient
    return FieldPosterior(information.likelihood, prior, information.diagonal, linear)


def _within_budget(posterior: FieldPosterior, hyper: Array) -> FieldPosterior:
    """The data push past a soft penalty, so lower its threshold by as much as they overshoot the limit."""
    prior, limit = posterior.prior, posterior.prior.budget.limit
    threshold = min(prior.threshold - (posterior.parameters(hyper) - limit), limit)
    return replace(posterior, prior=replace(prior, threshold=threshold))


def _mass_matrix(posterior: FieldPosterior, information: FisherInformation, hyper: Array) -> MassMatrix:
    """The normal at z = 0 and `hyper`. It is dense in the best-informed z and in all hyperparameters."""
    size = posterior.size
    # A surface that is steep between town and country ties all its coefficients, so all may be dense.
    most = size if posterior.likelihood.poisson else DENSE_IN_SAMPLER
    whitening = _Whitening.of(information, posterior.prior.precision(hyper), most)
    mode, dense = np.concatenate([np.zeros(size), hyper]), whitening.dense
    mass = MassMatrix.of(mode, dense, whitening.precision)
    if not len(hyper):
        return mass
    # Among correlated coefficients the diagonal approximation is poor, so their mode moves with the
    # hyperparameters. Differences of the gradient measure how.
    coupling, at_mode = np.zeros((len(dense), len(hyper))), posterior(mode)[1]
    for column in range(len(hyper)):
        nudged = mode + DIFFERENCE_STEP * (np.arange(len(mode)) == size + column)
        coupling[:, column] = (at_mode - posterior(nudged)[1])[dense] / DIFFERENCE_STEP
    # What the coupling leaves of the variance of the hyperparameters' gradient adds to their precision.
    noise = seeds.fixed().standard_normal((GRADIENT_DRAWS, size))
    moves = [mass.colour(np.append(white, np.zeros_like(hyper))) for white in noise]
    residuals = np.array([posterior(mode + move)[1][size:] + move[dense] @ coupling for move in moves])
    residuals -= residuals.mean(axis=0)
    unexplained = residuals.T @ residuals / GRADIENT_DRAWS
    precision = posterior.hyper_precision(hyper, given_coefficients=False) + unexplained
    return mass.extended(size + np.arange(len(hyper)), coupling, precision)


def _towards_mode(start: FisherInformation, precision: Array, whitening: _Whitening) -> FisherInformation:
    """Maximise log L(w) - sum(precision * w^2) / 2 roughly, in whitened coordinates."""
    normal = MassMatrix.of(start.coefficients, whitening.dense, whitening.precision)

    def coefficients_at(white: Array) -> Array:
        return start.coefficients + whitening.sd * normal.colour(white)

    def target(white: Array) -> tuple[float, Array]:
        coefficients = coefficients_at(white)
        value, gradient = start.likelihood(coefficients)
        gradient = normal.whiten(whitening.sd * (gradient - precision * coefficients))
        return value - 0.5 * precision @ coefficients**2, gradient

    best = _maximise(target, np.zeros(len(precision)), COEFFICIENT_STEPS)
    return FisherInformation(start.likelihood, coefficients_at(best))


def _maximise(target: Target, start: Array, steps: int) -> Array:
    def loss(point: Array) -> tuple[float, Array]:
        value, gradient = target(point)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return -value, -gradient
        # After an overflow, a loss above the first makes the line search step back.
        return first_loss + abs(first_loss) + 1, np.zeros_like(point)

    with np.errstate(all="ignore"):
        first_loss = -target(start)[0]
        options = {"maxiter": steps, "maxfun": 2 * steps, "gtol": GRADIENT_TOLERANCE}
        return optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x

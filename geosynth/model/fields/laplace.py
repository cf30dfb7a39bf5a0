"""Where the chains start and how they step: the posterior's mode, and its curvature there.

The notation is that of `posterior.py`. An `information` also holds the coefficients at which it is taken.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, sparse
from scipy.linalg import blas, lapack

from geosynth import randomness
from geosynth.geo.support.mesh import MeshBasis
from geosynth.model.fields.likelihood import CountLikelihood
from geosynth.model.fields.posterior import Budget, FieldPosterior, FieldPrior
from geosynth.model.fields.terms import Term
from geosynth.model.mcmc.hmc import Target
from geosynth.records import Array

# The Fisher information of a likelihood at one point.

# Rows with equal predictors are summed first if there are at most so many runs of them.
FEW_RUNS = 100


class _Column(NamedTuple):
    """Some coefficients of a term that have one (outcomes,) `loading`, and their `place` in the matrix.

    `design` is (coefficients, runs) for effects, and (nodes, coefficients) for a field, which has a `basis`.
    """

    loading: Array
    place: slice
    design: Array
    basis: MeshBasis | None


@dataclass(frozen=True)
class FisherInformation:
    """Minus the Hessian of the log likelihood at `coefficients`.

    For two coefficients with the loadings f and g over outcomes b, and the designs x and y over rows r:

        I = sum_r x_r y_r weight_r
        weight_r = sum_b f_b g_b mu_br - (sum_b f_b mu_br) (sum_b g_b mu_br) / n_r

    where mu are the expected counts and n the rows' totals. Poisson counts lack the part that is subtracted.
    """

    likelihood: CountLikelihood
    coefficients: Array

    @cached_property
    def _expected(self) -> Array:
        return self.likelihood.expected(self.coefficients)

    def _means(self, loadings: Array) -> Array:
        """(columns, rows): sum_b f_b mu_br / sqrt(n_r), or zero for Poisson counts."""
        scale = 0.0 if self.likelihood.poisson else 1 / np.sqrt(self.likelihood.totals + np.float32(1e-9))
        return loadings @ self._expected * scale

    @cached_property
    def diagonal(self) -> Array:
        """(coefficients,): the curvature in each coefficient alone."""
        parts = []
        for term in self.likelihood.terms:
            weights = term.loadings**2 @ self._expected - self._means(term.loadings) ** 2
            if isinstance(term.design, MeshBasis):
                parts += [term.design.quadratic_forms(self._at_nodes(weight)) for weight in weights]
            else:
                parts += list(weights @ (term.design**2).T)
        return np.maximum(np.concatenate(parts), 0).astype(float)

    def among(self, chosen: Array) -> Array:
        """The full matrix, in single precision, for the coefficients that the mask `chosen` picks."""
        columns = self._columns(chosen)
        # Each column is paired with itself and those after it, so a field meets all effects.
        columns.sort(key=lambda column: column.basis is None)
        loadings = np.array([column.loading for column in columns])
        matrix, means = np.zeros((chosen.sum(), chosen.sum()), np.float32), self._means(loadings)
        for a, first in enumerate(columns):
            weights = (loadings[a:] * loadings[a]) @ self._expected - means[a:] * means[a]
            block, start = self._cross(first, columns[a:], weights), 0
            for second in columns[a:]:
                own = block[start : start + second.place.stop - second.place.start]
                matrix[second.place, first.place], matrix[first.place, second.place] = own, own.T
                start += len(own)
        return matrix

    def _columns(self, chosen: Array) -> list[_Column]:
        columns, start = [], 0
        for term, masks in zip(self.likelihood.terms, self.likelihood.split(chosen), strict=True):
            for used in np.flatnonzero(masks.any(axis=1)):
                loading, mask = term.loadings[used], masks[used]
                place, start = slice(start, start + mask.sum()), start + mask.sum()
                if isinstance(term.design, MeshBasis):
                    basis = term.design.take(mask)
                    columns.append(_Column(loading, place, basis.by_node(), basis))
                else:
                    design = term.design[mask].take(self.likelihood.run_starts, axis=1)
                    columns.append(_Column(loading, place, design, None))
        return columns

    def _cross(self, first: _Column, others: list[_Column], weights: Array) -> Array:
        """Y diag(weight) X', stacked: X is the first design, and each other Y has its row of `weights`."""
        if first.basis is None:
            if len(self.likelihood.run_starts) < weights.shape[1]:
                weights = np.add.reduceat(weights, self.likelihood.run_starts, axis=1)
            pairs = zip(others, weights, strict=True)
            return np.vstack([_weighted(other.design, weight, first.design) for other, weight in pairs])
        at_nodes = [self._to_nodes(other, weight) for other, weight in zip(others, weights, strict=True)]
        return first.basis.project(np.hstack(at_nodes).T)

    def _to_nodes(self, column: _Column, weight: Array) -> Array:
        """(nodes, coefficients): A' diag(weight) Y', for the interpolation A and the design Y at the rows."""
        if column.basis is not None:
            return self._at_nodes(weight) @ column.design
        starts = self.likelihood.run_starts
        if len(starts) <= FEW_RUNS:
            return (self._by_node_and_run @ weight).reshape(-1, len(starts)) @ column.design.T
        at_rows = column.design
        if len(starts) < len(weight):
            at_rows = np.repeat(at_rows, np.diff(starts, append=len(weight)), axis=1)
        return self.likelihood.to_nodes @ (at_rows * weight).T

    @cached_property
    def _by_node_and_run(self) -> sparse.csc_array:
        """(nodes * runs, rows): A', with a row for each node in each run."""
        entries, starts = self.likelihood.interpolation.tocoo(), self.likelihood.run_starts
        (rows, nodes), run = entries.shape, starts.searchsorted(entries.row, "right") - 1
        return sparse.csc_array(
            (entries.data, (entries.col * len(starts) + run, entries.row)), (nodes * len(starts), rows)
        )

    def _at_nodes(self, weight: Array) -> sparse.csr_array:
        """(nodes, nodes): A' diag(weight) A."""
        pattern, products = self.likelihood.node_pairs
        return sparse.csr_array((products @ weight, pattern.indices, pattern.indptr), pattern.shape)


def _weighted(left: Array, weight: Array, right: Array) -> Array:
    """left diag(weight) right', by weighting the smaller."""
    return (left * weight) @ right.T if len(left) <= len(right) else left @ (right * weight).T


# A normal that approximates the posterior. Its precision is the sampler's mass matrix.

# Rounding can leave a nearly singular matrix indefinite. These are added to its diagonal in turn, until it
# has a Cholesky factor; the first is below any real scale.
RIDGES = 1e-6, 1e-4, 1e-2, 1.0


@dataclass(frozen=True)
class MassMatrix:
    """N(mean, M^-1), with M = L L'. L is `lower` among the coordinates `dense`, and the identity elsewhere.

    Vectors are (coordinates,), `dense` holds indices, and `lower` is (dense, dense). Single precision halves
    the time of a step, and rounding the factor only gives a slightly different normal.
    """

    mean: Array
    dense: Array
    lower: Array

    @classmethod
    def of(cls, mean: Array, dense: Array, precision: Array) -> Self:
        return cls(mean, dense, _cholesky(precision))

    def extended(self, others: Array, coupling: Array, precision: Array) -> Self:
        """With `others` dense too: L becomes [[L, 0], [(L^-1 coupling)', cholesky(precision)]].

        `coupling` is the (dense, others) block of the new M, and `precision` the others' marginal precision.
        """
        size = len(self.dense)
        lower = np.zeros((size + len(others),) * 2, np.float32, order="F")
        lower[:size, :size], lower[size:, size:] = self.lower, _cholesky(precision)
        lower[size:, :size] = blas.strsm(1, self.lower, coupling, lower=True).T
        return type(self)(self.mean, np.append(self.dense, others), lower)

    def colour(self, white: Array) -> Array:
        """L'^-1 white, which gives white noise this normal's covariance."""
        return self._solve(white, transposed=True)

    def whiten(self, gradient: Array) -> Array:
        """L^-1 gradient: the gradient with respect to that white noise."""
        return self._solve(gradient, transposed=False)

    def marginal_sd(self, coordinate: int) -> float:
        unit_vector = (np.arange(len(self.mean)) == coordinate).astype(float)
        return float(np.linalg.norm(self.whiten(unit_vector)))

    def _solve(self, vector: Array, transposed: bool) -> Array:
        result = vector.copy()
        if vector.any():  # Each transition starts at zero.
            result[self.dense] = blas.strsv(self.lower, vector[self.dense], lower=True, trans=transposed)
        return result


def _cholesky(precision: Array) -> Array:
    for ridge in RIDGES:
        matrix = np.array(precision.T, np.float32, order="F")
        matrix[np.diag_indices(len(precision))] += ridge
        lower, failed = lapack.spotrf(matrix, lower=True, overwrite_a=True)
        if not failed:
            break
    return lower


# The search for the mode, and the normal there.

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


class Mode(NamedTuple):
    """The `information` at the coefficients' mode, given the hyperparameters at theirs."""

    posterior: FieldPosterior
    information: FisherInformation
    hyper: Array

    @classmethod
    def of(cls, likelihood: CountLikelihood, budget: Budget) -> Self:
        prior = FieldPrior.of(likelihood.terms, budget)
        coefficients, hyper = map(np.zeros, prior.hyper_design.shape)
        return cls._search(likelihood, prior, coefficients, hyper, ROUNDS)

    def with_terms(self, terms: list[Term]) -> Self:
        """That of the model with these terms too, after the others. They have no hyperparameters."""
        known, prior = self.information.likelihood, self.posterior.prior
        likelihood = replace(known, terms=[*known.terms, *terms])
        prior = replace(FieldPrior.of(likelihood.terms, prior.budget), threshold=prior.threshold)
        start = np.append(self.information.coefficients, np.zeros(sum(term.log_sd.size for term in terms)))
        return self._search(likelihood, prior, start, self.hyper, rounds=1)

    @classmethod
    def _search(
        cls, likelihood: CountLikelihood, prior: FieldPrior, coefficients: Array, hyper: Array, rounds: int
    ) -> Self:
        """Alternate between the coefficients' mode and the hyperparameters' approximate marginal mode."""
        information = FisherInformation(likelihood, coefficients)
        for number in range(rounds):
            if number < WHITENING_ROUNDS:
                whitening = Whitening.of(information, prior.precision(hyper), DENSE_IN_SEARCH)
            information = _towards_mode(information, prior.precision(hyper), whitening)
            posterior = _expanded(information, prior)
            for attempt in range(THRESHOLD_PASSES if len(hyper) else 0):
                if attempt > 0:
                    posterior = _within_budget(posterior, hyper)
                hyper = _maximise(posterior.approximate_marginal, hyper, HYPER_STEPS)
            prior = posterior.prior
        return cls(posterior, information, hyper)


def approximate(likelihood: CountLikelihood, budget: Budget) -> tuple[FieldPosterior, MassMatrix]:
    """The posterior in coordinates around its mode, and the normal that approximates it there."""
    mode = Mode.of(likelihood, budget)
    return mode.posterior, _mass_matrix(*mode)


def recentre(posterior: FieldPosterior, positions: Array) -> tuple[FieldPosterior, MassMatrix]:
    """Approximate again at the mean of a chain's (states, coordinates) positions.

    That is needed for correlated fields, whose variance the approximate marginal mode puts too low.
    """
    hyper = positions[:, posterior.size :].mean(axis=0)
    coefficients = np.mean([posterior.coefficients(position) for position in positions], axis=0)
    information = FisherInformation(posterior.likelihood, coefficients)
    precision = posterior.prior.precision(hyper)
    whitening = Whitening.of(information, precision, DENSE_IN_SEARCH)
    information = _towards_mode(information, precision, whitening)
    posterior = _within_budget(_expanded(information, posterior.prior), hyper)
    return posterior, _mass_matrix(posterior, information, hyper)


@dataclass(frozen=True)
class Whitening:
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

    @cached_property
    def _normal(self) -> MassMatrix:
        return MassMatrix.of(np.zeros(len(self.sd)), self.dense, self.precision)

    def colour(self, white: Array) -> Array:
        """From white noise to moves of the coefficients that have the posterior's covariance."""
        return self.sd * self._normal.colour(white)

    def whiten(self, gradient: Array) -> Array:
        """From a gradient in the coefficients to that in the white noise."""
        return self._normal.whiten(self.sd * gradient)

    def climb(self, log_density: Target, start: Array, steps: int) -> Array:
        """The coefficients at its maximum, or after so many steps towards it."""

        def target(white: Array) -> tuple[float, Array]:
            value, gradient = log_density(start + self.colour(white))
            return value, self.whiten(gradient)

        return start + self.colour(_maximise(target, np.zeros(len(start)), steps))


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
    whitening = Whitening.of(information, posterior.prior.precision(hyper), most)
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
    noise = randomness.fixed().standard_normal((GRADIENT_DRAWS, size))
    moves = [mass.colour(np.append(white, np.zeros_like(hyper))) for white in noise]
    residuals = np.array([posterior(mode + move)[1][size:] + move[dense] @ coupling for move in moves])
    residuals -= residuals.mean(axis=0)
    unexplained = residuals.T @ residuals / GRADIENT_DRAWS
    precision = posterior.hyper_precision(hyper, given_coefficients=False) + unexplained
    return mass.extended(size + np.arange(len(hyper)), coupling, precision)


def _towards_mode(start: FisherInformation, precision: Array, whitening: Whitening) -> FisherInformation:
    target = partial(log_posterior, start.likelihood, precision)
    return FisherInformation(start.likelihood, whitening.climb(target, start.coefficients, COEFFICIENT_STEPS))


def log_posterior(likelihood: CountLikelihood, precision: Array, coefficients: Array) -> tuple[float, Array]:
    """log L(w) - sum(precision * w^2) / 2, and its gradient."""
    value, gradient = likelihood(coefficients)
    return value - 0.5 * precision @ coefficients**2, gradient - precision * coefficients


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

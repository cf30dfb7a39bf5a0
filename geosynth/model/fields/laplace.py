"""Where the chains start and how they step: the posterior's mode, and its curvature there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from geosynth.model.fields.likelihood import Likelihood
from geosynth.model.fields.posterior import Posterior, Prior
from geosynth.records import Array

# The best-informed coefficients are the correlated ones; this many get a dense mass matrix.
DENSE = 1000


@dataclass(frozen=True)
class BlockMetric:
    """A mass matrix that is dense among the `chosen` coordinates and the identity elsewhere."""

    size: int
    chosen: Array
    root: Array
    inverse: Array

    @classmethod
    def of(cls, size: int, chosen: Array, matrix: Array) -> "BlockMetric":
        # Rounding can leave a nearly singular matrix indefinite; the ridge is far below any real scale.
        for ridge in 1e-6, 1e-4, 1e-2, 1.0:
            root, failed = linalg.lapack.dpotrf(matrix + ridge * np.eye(len(matrix)), lower=True)
            if not failed:
                break
        inverse = linalg.lapack.dpotri(root, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        return cls(size, chosen, root.astype(np.float32), inverse.astype(np.float32))

    def momentum(self, rng: np.random.Generator) -> Array:
        return self._times(self.root, rng.standard_normal(self.size))

    def velocity(self, momentum: Array) -> Array:
        return self._times(self.inverse, momentum.copy())

    def _times(self, matrix: Array, vector: Array) -> Array:
        vector[self.chosen] = matrix @ vector[self.chosen].astype(np.float32)
        return vector


def approximate(likelihood: Likelihood, budget: float) -> tuple[Posterior, BlockMetric, Array]:
    """Alternate between the coefficients' mode and the hyperparameters' approximate marginal mode.

    Returns the posterior in its new coordinates, the mass matrix, and the mode as a position.
    """
    prior = Prior.of(likelihood, budget)
    coefficients, hyper = np.zeros(len(prior.log_sd)), np.zeros(prior.spread.shape[1])
    for _ in range(5):
        coefficients = _climb(likelihood, prior.precision(hyper), coefficients)
        curvature = likelihood.curvature(coefficients)
        posterior = Posterior(
            likelihood, prior, curvature, curvature * coefficients + likelihood(coefficients)[1]
        )
        if len(hyper):
            hyper = _maximise(posterior.approximate_marginal, hyper, 40)
    _, chosen, matrix = _whitened(likelihood, prior.precision(hyper), coefficients, DENSE)
    size = len(coefficients)
    metric = BlockMetric.of(
        size + len(hyper),
        np.concatenate([chosen, size + np.arange(len(hyper))]),
        linalg.block_diag(matrix, posterior.hyper_information(hyper)),
    )
    return posterior, metric, np.concatenate([np.zeros(size), hyper])


def _whitened(
    likelihood: Likelihood, precision: Array, coefficients: Array, most: int
) -> tuple[Array, Array, Array]:
    """Each coefficient's conditional sd, the best-informed ones, and their precision in those units."""
    curvature = likelihood.curvature(coefficients)
    scale = 1 / np.sqrt(curvature + precision)
    strength = curvature / precision
    best = np.argsort(-strength, kind="stable")[: max(1, min(most, int((strength > 0.3).sum())))]
    mask = np.isin(np.arange(len(scale)), best)
    matrix = likelihood.information(coefficients, mask) + np.diag(precision[mask])
    return scale, np.flatnonzero(mask), matrix * np.outer(scale[mask], scale[mask])


def _climb(likelihood: Likelihood, precision: Array, start: Array) -> Array:
    """Towards the coefficients' mode, by quasi-Newton steps in whitened coordinates."""
    scale, chosen, matrix = _whitened(likelihood, precision, start, DENSE // 3)
    root = np.linalg.cholesky(BlockMetric.of(len(scale), chosen, matrix).inverse + 1e-3 * np.eye(len(chosen)))

    def place(step: Array) -> Array:
        step = step.copy()
        step[chosen] = root @ step[chosen]
        return start + scale * step

    def target(step: Array) -> tuple[float, Array]:
        coefficients = place(step)
        value, slope = likelihood(coefficients)
        slope = scale * (slope - precision * coefficients)
        slope[chosen] = root.T @ slope[chosen]
        return value - 0.5 * precision @ coefficients**2, slope

    return place(_maximise(target, np.zeros(len(start)), 25))


def _maximise(target: Callable[[Array], tuple[float, Array]], start: Array, steps: int) -> Array:
    def loss(x: Array) -> tuple[float, Array]:
        value, slope = target(x)
        if np.isfinite(value) and np.isfinite(slope).all():
            return -value, -slope
        return first + abs(first) + 1, np.zeros_like(x)  # an overflow: step back

    with np.errstate(all="ignore"):
        first = -target(start)[0]
        options = {"maxiter": steps, "maxfun": 2 * steps, "gtol": 1e-2}
        return optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x

"""The paper's numeric marks: a Gaussian and a truncated Poisson regression, each with spatial fields."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from geosynth.model.knots.basis import KnotSurfaces
from geosynth.model.knots.likelihoods import (
    Blocks,
    GaussianLikelihood,
    MarkData,
    PoissonLikelihood,
    TruncatedNormal,
    TruncatedPoisson,
)
from geosynth.model.knots.priors import (
    OWN_LOG_NOISE,
    SHARED_LOG_NOISE,
    KnotOptions,
    KnotPrior,
    draw_shared,
    mark_prior,
)
from geosynth.model.knots.sampler import KnotChain, KnotDraws, KnotModel, sample_knots
from geosynth.model.mcmc import hmc
from geosynth.model.mcmc.chains import Convergence
from geosynth.parallel.executor import Delayed
from geosynth.protection.thresholds import coarse_centre_and_spread, in_large_enough_group
from geosynth.records import Array

# A Poisson mark's typical rate is at least this, so that one of nearly all zeros has a logarithm.
_LEAST_RATE = 0.25
# The unit of its log rate is at most this, or the priors would allow absurd rates for a rare count.
_LARGEST_SCALE = 1


@dataclass(frozen=True)
class GaussianMark:
    """A `ParametricMark`: draws of a normal mark, truncated to its bounds.

    Before truncation, (value - centre) / scale is N(eta_k(s), sigma_k^2 + Psi_kk u(s)), where u is the
    `unexplained_share`. eta is `surfaces`; sigma_k^2 is `noise` and Psi_kk `field_variance`, both (draws, K).
    """

    surfaces: KnotSurfaces
    noise: Array
    field_variance: Array
    centre: float
    scale: float
    bounds: tuple[float, float] | None
    convergence: Convergence

    def draw(self, draw: int, xy: Array, group: Array, predictors: Array, rng: np.random.Generator) -> Array:
        return self._family().draw(*self._moments(draw, xy, group, predictors), rng)

    def mean(self, draw: int, xy: Array, group: Array, predictors: Array) -> Array:
        return self._family().mean(*self._moments(draw, xy, group, predictors))

    def log_density(self, draw: int, xy: Array, group: Array, predictors: Array, values: Array) -> Array:
        return self._family().log_density(*self._moments(draw, xy, group, predictors), values)

    def _family(self) -> TruncatedNormal:
        return TruncatedNormal(*(self.bounds or (-np.inf, np.inf)))

    def _moments(self, draw: int, xy: Array, group: Array, predictors: Array) -> tuple[Array, Array]:
        """Each record's mean and standard deviation before truncation."""
        predictor, unexplained = self.surfaces.of_own_group(draw, xy, group, predictors)
        variance = self.noise[draw, group] + self.field_variance[draw, group] * unexplained
        return self.centre + self.scale * predictor, self.scale * np.sqrt(variance)


@dataclass(frozen=True)
class PoissonMark:
    """A `ParametricMark`: draws of a truncated Poisson mark, whose log rate is centre + scale eta_k(s)."""

    surfaces: KnotSurfaces
    centre: float
    scale: float
    bounds: tuple[int, int]
    convergence: Convergence

    def draw(self, draw: int, xy: Array, group: Array, predictors: Array, rng: np.random.Generator) -> Array:
        return TruncatedPoisson(*self.bounds).draw(self._log_rate(draw, xy, group, predictors), rng)

    def mean(self, draw: int, xy: Array, group: Array, predictors: Array) -> Array:
        return TruncatedPoisson(*self.bounds).mean(self._log_rate(draw, xy, group, predictors))

    def log_density(self, draw: int, xy: Array, group: Array, predictors: Array, values: Array) -> Array:
        return TruncatedPoisson(*self.bounds).log_density(self._log_rate(draw, xy, group, predictors), values)

    def _log_rate(self, draw: int, xy: Array, group: Array, predictors: Array) -> Array:
        return self.centre + self.scale * self.surfaces.of_own_group(draw, xy, group, predictors)[0]


def fit_gaussian(
    data: MarkData,
    bounds: tuple[float, float],
    knots: Array,
    options: KnotOptions,
    seed: np.random.SeedSequence,
) -> Delayed[GaussianMark]:
    """Sample the posterior of a `GaussianMark`. The fit is the plain normal's; only draws are truncated."""
    data, centre, scale = _usable(data, bounds)
    blocks = Blocks.of(replace(data, values=(data.values - centre) / scale))
    prior = mark_prior(data.groups, data.predictors.shape[1], options.independent)
    model = KnotModel(partial(GaussianLikelihood.of, blocks), prior, knots, options, GaussianChain)

    def finish(draws: KnotDraws) -> GaussianMark:
        noise, field_variance = draws.variances
        return GaussianMark(draws.surfaces, noise, field_variance, centre, scale, bounds, draws.convergence)

    return sample_knots(model, seed).then(finish)


def fit_poisson(
    data: MarkData,
    bounds: tuple[float, float],
    knots: Array,
    options: KnotOptions,
    seed: np.random.SeedSequence,
) -> Delayed[PoissonMark]:
    """Sample the posterior of a `PoissonMark`. The bounds are finite, whole and in order.

    With r the typical value, the centre is log r. The scale, in whose units the priors apply, is the relative
    spread max(spread, sqrt(r)) / r: about 0.3 for ages, and 0.02 for calendar years.
    """
    low, high = map(int, bounds)
    data, typical, spread = _usable(data, bounds)
    rate = max(typical, _LEAST_RATE)
    centre = float(np.log(rate))
    scale = float(min(max(spread, np.sqrt(rate)) / rate, _LARGEST_SCALE))
    likelihood = partial(PoissonLikelihood.of, Blocks.of(data), TruncatedPoisson(low, high), centre, scale)
    prior = mark_prior(data.groups, data.predictors.shape[1], options.independent)
    job = sample_knots(KnotModel(likelihood, prior, knots, options), seed)
    return job.then(lambda draws: PoissonMark(draws.surfaces, centre, scale, (low, high), draws.convergence))


def _usable(data: MarkData, bounds: tuple[float, float]) -> tuple[MarkData, float, float]:
    """The records of large enough groups, with values moved into the bounds; and their centre and spread."""
    values = np.clip(data.values, *bounds)
    used = in_large_enough_group(data.group)
    centre, spread = coarse_centre_and_spread(values[used] if used.any() else values)
    usable = MarkData(data.xy[used], data.group[used], data.predictors[used], values[used], data.groups)
    return usable, centre, spread


# The chain of a Gaussian mark, whose likelihood also depends on the noise sigma_k^2 and on Psi's diagonal.
#
# G is the Cholesky factor of S + Z'Z, as in `KnotPrior.scatter_root`.

# Metropolis steps on the noise in one iteration. They need no new residuals, and so cost little.
_NOISE_STEPS = 2
# The best step of a random walk on a normal in one dimension, in standard deviations.
_NOISE_STEP_SIZE = 2.4
# A group with about so many records has half the trade-off that a large one has. Small groups do not fix
# their total variance.
_TRADE_OFF_RECORDS = 30
# The trade-off is tuned as a moving average with these weights, of values capped so that none can derail it.
_OLD_WEIGHT, _NEW_WEIGHT, _LARGEST_TRADE_OFF = 0.8, 0.2, 2


@dataclass(frozen=True)
class _VariancePosterior:
    """The log density of group k's variances, given the squared residuals r_i^2, and without Psi's prior.

        -sum_i (log v_i + r_i^2 / v_i) / 2 - (log sigma_k - shared_log_sd)^2 / (2 OWN_LOG_NOISE^2)

    v_i = sigma_k^2 + Psi_kk u_i is a record's variance. It is a density of log sigma_k.
    """

    likelihood: GaussianLikelihood
    squares: Array
    shared_log_sd: float

    def __call__(self, noise: Array, field_variance: Array) -> tuple[Array, Array, Array]:
        """Its value, and its derivatives by log sigma_k^2 and by log Psi_kk. All five arrays are (K,)."""
        total = self.likelihood.blocks.total
        variance = self.likelihood.variance(noise, field_variance)
        ratio = self.squares / variance
        slope = 0.5 * (ratio - 1) / variance
        departure = (0.5 * np.log(noise) - self.shared_log_sd) / OWN_LOG_NOISE
        value = -0.5 * (total(np.log(variance) + ratio) + departure**2)
        by_noise = noise * total(slope) - 0.5 * departure / OWN_LOG_NOISE
        return value, by_noise, field_variance * total(slope * self.likelihood.unexplained)


@dataclass(frozen=True)
class NonCentredLikelihood:
    """The likelihood as a function of the weights alone, with Psi = G U G' following Z while U is held.

    U, the (K, K) `standard`, is inverse-Wishart(nu + m, I) a priori whatever Z is. So given U, Z has the
    same matrix-t prior as with Psi integrated out.
    """

    likelihood: GaussianLikelihood
    prior: KnotPrior
    standard: Array

    @classmethod
    def of(cls, likelihood: GaussianLikelihood, prior: KnotPrior, weights: Array, precision: Array) -> Self:
        root = prior.scatter_root(weights[prior.coefficients :])
        return cls(likelihood, prior, np.linalg.inv(root.T @ precision @ root))

    def psi(self, weights: Array) -> Array:
        root = self.prior.scatter_root(weights[self.prior.coefficients :])
        return root @ self.standard @ root.T

    def __call__(self, weights: Array) -> tuple[float, Array]:
        """The log likelihood and its gradient.

        With d its derivative by Psi's diagonal, the chain rule through the Cholesky factorisation adds
        2 Z G'^-1 Q G^-1 to Z's gradient. Q is symmetric, with the lower triangle of G' diag(d) G U.
        """
        field = weights[self.prior.coefficients :]
        root = self.prior.scatter_root(field)
        product = root @ self.standard
        likelihood = replace(self.likelihood, field_variance=(product * root).sum(axis=1))
        value, gradient, by_variance = likelihood.with_variance_slope(weights)
        lower = np.tril((root.T * by_variance) @ product)
        inverse = np.linalg.inv(root)
        gradient[-len(field) :] += 2 * field @ inverse.T @ (lower + np.tril(lower, -1).T) @ inverse
        return value, gradient


class GaussianChain(KnotChain):
    """Psi is not conjugate here, so each move that changes it also answers to the likelihood.

    A large group fixes its total variance, so its noise must fall as Psi_kk grows. Psi therefore moves with
    sigma_k^2 Psi_kk^t_k held. The (K,) `trade_off` t is tuned in warm-up, and any value of it is valid.
    """

    def __init__(self, model: KnotModel, spatial_range: float, rng: np.random.Generator) -> None:
        super().__init__(model, spatial_range, rng)
        self.trade_off = np.zeros(self.prior.groups)

    def monitored(self) -> Array:
        return np.concatenate([super().monitored(), self.likelihood.noise], dtype=np.float32)

    def draw(self) -> tuple[Any, ...]:
        return *super().draw(), self.likelihood.noise, self.likelihood.field_variance

    def _under_psi(self, likelihood: GaussianLikelihood, precision: Array) -> GaussianLikelihood:
        return replace(likelihood, field_variance=np.diag(np.linalg.inv(precision)))

    def _move_collapsed(self) -> None:
        """Psi cannot be integrated out, so it follows the field."""
        likelihood = NonCentredLikelihood.of(self.likelihood, self.prior, self.weights, self.precision)
        weights = self._given_row_precision(likelihood, hmc.start(likelihood, self.weights)).position
        self._set_state(weights, np.linalg.inv(likelihood.psi(weights)))

    def _move_variances(self) -> None:
        """The shared log sigma by Gibbs sampling, then each group's noise, then Psi."""
        old = self.likelihood
        shared = draw_shared(0.5 * np.log(old.noise), OWN_LOG_NOISE, SHARED_LOG_NOISE, self.rng)
        squares = (old.blocks.values - old.predictor(self.weights)) ** 2
        posterior = _VariancePosterior(old, squares, float(shared))
        noise = self._next_noise(posterior)
        if self.tuning:
            # t = Psi_kk mean(u) / sigma^2 keeps sigma^2 + Psi_kk mean(u) constant, to first order.
            unexplained = old.blocks.total(old.unexplained) / (old.blocks.counts + _TRADE_OFF_RECORDS)
            latest = np.minimum(unexplained * old.field_variance / noise, _LARGEST_TRADE_OFF)
            self.trade_off = _OLD_WEIGHT * self.trade_off + _NEW_WEIGHT * latest
        self._move_psi(posterior, held=noise * old.field_variance**self.trade_off)

    def _next_noise(self, posterior: _VariancePosterior) -> Array:
        """Metropolis on every log sigma_k^2 at once. n records give it a precision of about n / 2."""
        noise, field_variance = self.likelihood.noise, self.likelihood.field_variance
        root_precision = np.sqrt(self.likelihood.blocks.counts / 2 + 1)
        current = posterior(noise, field_variance)[0]
        for _ in range(_NOISE_STEPS):
            jump = _NOISE_STEP_SIZE * self.rng.standard_normal(len(noise)) / root_precision
            proposal = noise * np.exp(jump)
            proposed = posterior(proposal, field_variance)[0]
            accepted = proposed - current > -self.rng.exponential(size=len(noise))
            noise = np.where(accepted, proposal, noise)
            current = np.where(accepted, proposed, current)
        return noise

    def _move_psi(self, posterior: _VariancePosterior, held: Array) -> None:
        """Hamiltonian Monte Carlo on N, (K, nu + m), where Psi^-1 = G'^-1 N N' G^-1.

        Given Z alone, N is standard normal, as in `KnotPrior.draw_precision`. The target and the dynamics are
        unchanged by a rotation of N from the right, so any N that gives the present Psi will do as the start.
        """
        scatter_root = self.prior.scatter_root(self.field)
        transform = np.linalg.inv(scatter_root).T

        def likelihood(normal: Array) -> tuple[float, Array]:
            root = transform @ normal
            psi = np.linalg.inv(self.prior.gram(root))
            variance = np.diag(psi)
            value, by_noise, by_variance = posterior(held / variance**self.trade_off, variance)
            slope = (by_variance - self.trade_off * by_noise) / variance
            return float(value.sum()), -2 * transform.T @ (psi * slope) @ psi @ root

        normal = np.zeros((self.prior.groups, self.prior.freedom + len(self.field)))
        normal[:, : self.prior.groups] = scatter_root.T @ np.linalg.cholesky(self.precision)
        fit = hmc.start(likelihood, normal)
        fit = self._hamiltonian("Psi", likelihood, _standard_normal, fit, hmc.UnitMass(normal.shape))
        precision = self.prior.gram(transform @ fit.position)
        noise = held / np.diag(np.linalg.inv(precision)) ** self.trade_off
        self.likelihood = replace(self.likelihood, noise=noise)
        self._set_state(self.weights, precision)


def _standard_normal(position: Array) -> tuple[float, Array]:
    return -0.5 * float(np.vdot(position, position)), -position

"""Every prior of the models on knots. The paper (section 2.4) gives their forms but no values.

Each treats the groups as exchangeable, so that a tiny or empty group resembles the others: a group's value
is one that all groups share, plus its own departure. Covariates are standardised, and a mark is in units of
its spread, so the same numbers suit any data.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from geosynth.records import Array

# Standard deviations of the coefficients. The shared part is vague, since all records inform it.
SHARED_COEFFICIENT = 3.0
# Groups' means may differ by as much as the mark varies.
OWN_INTERCEPT = 1.0
# Their slopes are held closer, or a small group's would follow its noise.
OWN_SLOPE = 0.5

# Standard deviations of log sigma_k, in a Gaussian mark. The typical noise may be from a twentieth of the
# mark's spread to twenty times it, and a group's within a factor of e of that (two deviations each).
SHARED_LOG_NOISE = 1.5
OWN_LOG_NOISE = 0.5

# Prior means of a field's variance. A log intensity ranges widely between town and country, and mostly for
# all groups alike: a standard deviation of 1.7, and a correlation of 2/3.
SHARED_INTENSITY_VARIANCE = 2.0
OWN_INTENSITY_VARIANCE = 1.0
# Place explains little of a mark: a fifth of its variance, half of that shared.
SHARED_MARK_VARIANCE = 0.1
OWN_MARK_VARIANCE = 0.1
# nu is this plus the dimension of Psi. It is the least whole number that gives Psi a mean, so the tails are
# heavy and the data can overrule the variances above.
SPARE_FREEDOM = 2

# Jeffreys' prior on a group's expected total is Gamma with this shape and rate 0. It needs no unit, and it
# leaves an empty group a proper posterior.
JEFFREYS_SHAPE = 0.5

# Ranges, as multiples of the diameter. The default is that of the paper's example (section 4).
DEFAULT_RANGE = 0.5
# A range that is selected or sampled lies between these. A shorter one would fall between the knots, and a
# longer one cannot be told from a larger variance. If sampled, its reciprocal is uniform, as in the paper.
SHORTEST_RANGE = 1 / 16
LONGEST_RANGE = 2.0


@dataclass(frozen=True)
class KnotPrior:
    """The prior of the weights and of Psi.

        row j of B ~ N(0, own_sd_j^2 I + SHARED_COEFFICIENT^2 11')
        each row of Z ~ N(0, Psi)
        Psi ~ inverse-Wishart(nu, S), with the mean S = own_variance I + shared_variance 11'

    `own_sd` is (p,). If the groups are `independent`, Psi is diagonal and each element has the marginal prior
    that it has above, inverse-gamma(3/2, S_kk / 2).
    """

    groups: int
    own_sd: Array
    own_variance: float
    shared_variance: float
    independent: bool

    @property
    def coefficients(self) -> int:
        """p."""
        return len(self.own_sd)

    @property
    def freedom(self) -> int:
        """nu. Each variance of independent groups is an inverse-Wishart of dimension 1."""
        return SPARE_FREEDOM + (1 if self.independent else self.groups)

    @cached_property
    def scale(self) -> Array:
        """S, (K, K)."""
        scale = self.own_variance * np.eye(self.groups) + self.shared_variance
        return np.diag(np.diag(scale)) if self.independent else scale

    @cached_property
    def inverse_scale(self) -> Array:
        return np.linalg.inv(self.scale)

    @cached_property
    def pooling(self) -> Array:
        """(p,). Row j of B has the precision I / own_sd_j^2 - pooling_j 11', by Sherman and Morrison."""
        return 1 / (self.groups + (self.own_sd / SHARED_COEFFICIENT) ** 2) / self.own_sd**2

    def log_density(self, weights: Array, precision: Array, rows: Array | None = None) -> tuple[float, Array]:
        """The log density of the weights, without its determinants, and its gradient.

        Z's term is -tr(Z' R Z P) / 2. P is the (K, K) `precision` between groups, and R the (m, m) one
        between `rows`, by default the identity.
        """
        count = self.coefficients
        gradient = weights @ -precision
        if rows is not None:
            gradient[count:] = rows @ gradient[count:]
        shared = self.pooling * weights[:count].sum(axis=1)
        gradient[:count] = shared[:, None] - weights[:count] / self.own_sd[:, None] ** 2
        return 0.5 * float(np.vdot(weights, gradient)), gradient

    def gram(self, root: Array) -> Array:
        """AA' for a (K, any) matrix A. Independent groups keep only its diagonal."""
        return np.diag((root**2).sum(axis=1)) if self.independent else root @ root.T

    def scatter_root(self, field: Array) -> Array:
        """The Cholesky factor G, (K, K), of S + Z'Z. Given Z alone, Psi is inverse-Wishart(nu + m, GG')."""
        return np.linalg.cholesky(self.scale + self.gram(field.T))

    def draw_precision(self, field: Array, rng: np.random.Generator) -> Array:
        """Psi^-1 given Z: G'^-1 N N' G^-1, where N is (K, nu + m) and standard normal."""
        normal = rng.standard_normal((self.groups, self.freedom + len(field)))
        return self.gram(np.linalg.inv(self.scatter_root(field)).T @ normal)

    def draw_row_precision(self, field: Array, rng: np.random.Generator) -> Array:
        """R given Z: Wishart(nu + m, (I + Z S^-1 Z')^-1), (m, m), by Bartlett's decomposition.

        With Psi integrated out, Z has the matrix-t density |I + Z S^-1 Z'|^-(nu + m)/2. That is also
        a normal, of covariance R^-1 between rows and S between groups, mixed over R ~ Wishart(nu + m - K, I).
        """
        scatter = np.eye(len(field)) + field @ self.inverse_scale @ field.T
        root = np.tril(rng.standard_normal(scatter.shape), -1)
        np.fill_diagonal(root, np.sqrt(rng.chisquare(self.freedom + len(field) - np.arange(len(field)))))
        root = solve_triangular(np.linalg.cholesky(scatter), root, lower=True, trans="T", check_finite=False)
        return root @ root.T

    def coefficient_log_ratios(self, weights: Array, proposal: Array, rng: np.random.Generator) -> Array:
        """Each group's log prior ratio for its proposed coefficients, (K,).

        It is conditional on a fresh draw of the shared coefficients, which makes the groups independent.
        """
        old, new = weights[: self.coefficients], proposal[: self.coefficients]
        shared = draw_shared(old, self.own_sd, SHARED_COEFFICIENT, rng)[:, None]
        return 0.5 * self.own_sd**-2 @ ((old - shared) ** 2 - (new - shared) ** 2)

    def rescaling_log_ratio(self, precision: Array, factor: float) -> float:
        """The log prior ratio of f Psi to Psi, with the Jacobian.

        It is -(K nu log f + tr(S Psi^-1) (1/f - 1)) / 2.
        """
        trace = float(np.vdot(self.scale, precision))
        return -0.5 * (self.groups * self.freedom * np.log(factor) + trace * (1 / factor - 1))


def draw_shared(values: Array, own_sd: Array | float, shared_sd: float, rng: np.random.Generator) -> Array:
    """mu given (..., K) values v_k ~ N(mu, own_sd^2), under the prior mu ~ N(0, shared_sd^2).

    It is N(sum_k v_k / w, own_sd^2 / w), with w = K + own_sd^2 / shared_sd^2.
    """
    weight = values.shape[-1] + (own_sd / shared_sd) ** 2
    return np.asarray(rng.normal(values.sum(axis=-1) / weight, own_sd / np.sqrt(weight)))


def intensity_prior(groups: int, covariates: int, independent: bool) -> KnotPrior:
    """B holds only slopes. The intercepts follow from the groups' totals."""
    own_sd = np.full(covariates, OWN_SLOPE)
    return KnotPrior(groups, own_sd, OWN_INTENSITY_VARIANCE, SHARED_INTENSITY_VARIANCE, independent)


def mark_prior(groups: int, predictors: int, independent: bool) -> KnotPrior:
    """B holds the intercepts, then the slopes."""
    own_sd = np.r_[OWN_INTERCEPT, np.full(predictors, OWN_SLOPE)]
    return KnotPrior(groups, own_sd, OWN_MARK_VARIANCE, SHARED_MARK_VARIANCE, independent)


# The choices that the paper leaves to the user.


@dataclass(frozen=True, kw_only=True)
class KnotOptions:
    """How one predictive process is specified and sampled.

    Attributes
    ----------
    diameter : float
        The extent of the records, in metres, from which the ranges follow.
    spatial_range : float or {"half", "select", "prior"}
        The effective range, at which correlation falls to 0.05: in metres, half the diameter, the best of
        a grid by WAIC, or sampled under a uniform prior on its reciprocal.
    smoothness : {0.5, 1.5, 2.5}
        Of the Matérn correlation; 0.5 is the exponential.
    independent : bool
        Whether the groups' fields are uncorrelated.
    draws : int
        Nearly independent posterior draws to keep, over all chains.
    """

    diameter: float
    spatial_range: float | str
    smoothness: float
    independent: bool
    draws: int

    @property
    def range_limits(self) -> tuple[float, float]:
        """The shortest and longest range that is selected or sampled."""
        return SHORTEST_RANGE * self.diameter, LONGEST_RANGE * self.diameter

    @property
    def first_range(self) -> float:
        """The range if it is fixed, else where a search starts."""
        return (
            DEFAULT_RANGE * self.diameter
            if isinstance(self.spatial_range, str)
            else float(self.spatial_range)
        )

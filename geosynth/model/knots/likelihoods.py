"""The truncated normal and Poisson distributions, and the likelihoods of numeric marks.

Record i, of group k, has the linear predictor eta_i = d_i' w_k. Its row of the design is d_i = (1, x_i,
b(s_i)), and w_k is the group's column of the weights.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import DTypeLike
from scipy.interpolate import CubicSpline
from scipy.special import gammaln, log_ndtr, ndtri_exp, pdtr, pdtrc

from geosynth.model.knots.basis import Basis, unexplained_share
from geosynth.records import Array

# The normal and Poisson distributions truncated to `low` and `high` inclusive, stable far into the tails.

# NumPy cannot draw from a Poisson with a rate much above e^43.
_LARGEST_LOG_RATE = 40
# Near a bound the log normaliser bends over a distance of about 1 / sqrt(rate). The table has so many cells
# to that distance, and a number between these two in all, which bounds its error and its memory.
_CELLS_PER_BEND = 30
_CELL_LIMITS = (1000, 200_000)
# A smaller probability is too near to underflow to have an accurate logarithm.
_LEAST_MASS = 1e-280


@dataclass(frozen=True)
class TruncatedNormal:
    """N(mean, sd^2) given that it lies within the bounds. Equal bounds give a point mass.

    Arrays are (records,). With a and b the standardised bounds, the mass within them is P = Phi(b) - Phi(a).
    """

    low: float
    high: float

    def log_density(self, mean: Array, sd: Array, values: Array) -> Array:
        """log(phi((y - mean) / sd) / (sd P))."""
        inside = (values >= self.low) & (values <= self.high)
        if self.low == self.high:
            return np.where(inside, 0.0, -np.inf)
        density = _log_normal((values - mean) / sd) - np.log(sd) - self._interval(mean, sd)[2]
        return np.where(inside, density, -np.inf)

    def mean(self, mean: Array, sd: Array) -> Array:
        """mean + sd (phi(a) - phi(b)) / P."""
        if self.low == self.high:
            return np.full(len(mean), self.low)
        log_mass = self._interval(mean, sd)[2]
        at_low, at_high = (np.exp(_log_normal((end - mean) / sd) - log_mass) for end in (self.low, self.high))
        return np.clip(mean + sd * (at_low - at_high), self.low, self.high)

    def draw(self, mean: Array, sd: Array, rng: np.random.Generator) -> Array:
        """mean + sd Phi^-1(Phi(a) + U P), on the log scale, where log U is minus an exponential variate."""
        sign, log_below, log_mass = self._interval(mean, sd)
        score = ndtri_exp(np.logaddexp(log_below, log_mass - rng.exponential(size=len(mean))))
        return np.clip(mean + sign * sd * score, self.low, self.high)

    def _interval(self, mean: Array, sd: Array) -> tuple[Array, Array, Array]:
        """The sign that mirrors the bounds into the precise lower tail; then log Phi(a) there, and log P."""
        sign = np.where(mean < self.low, -1, 1)
        ends = sign * (self.low - mean) / sd, sign * (self.high - mean) / sd
        below, upto = log_ndtr(np.minimum(*ends)), log_ndtr(np.maximum(*ends))
        with np.errstate(divide="ignore"):
            return sign, below, upto + np.log(-np.expm1(below - upto))


@dataclass(frozen=True)
class TruncatedPoisson:
    """p(y) = exp(y t - A(t)) / y! within the bounds, where t is the log of the rate before truncation.

    Arrays are (records,).
    """

    low: int
    high: int

    def log_normaliser(self, log_rate: Array) -> Array:
        """A(t) = log sum_y exp(y t) / y!, from `low` to `high`. Its derivative is the mean."""
        return _log_sum(log_rate, self.low, self.high)

    def log_density(self, log_rate: Array, values: Array) -> Array:
        inside = (values >= self.low) & (values <= self.high)
        return np.where(inside, _log_term(log_rate, values) - self.log_normaliser(log_rate), -np.inf)

    def mean(self, log_rate: Array) -> Array:
        """exp(t + A1(t) - A(t)), where A1 has both bounds lowered by one."""
        if self.high == self.low:
            return np.full(len(log_rate), float(self.low))
        shifted = _log_sum(log_rate, max(self.low - 1, 0), self.high - 1)
        return np.clip(np.exp(log_rate + shifted - self.log_normaliser(log_rate)), self.low, self.high)

    def draw(self, log_rate: Array, rng: np.random.Generator) -> Array:
        """A plain Poisson draw where that lands in bounds, else by bisection of the distribution function."""
        values = rng.poisson(np.exp(np.minimum(log_rate, _LARGEST_LOG_RATE))).astype(float)
        again = (values < self.low) | (values > self.high)
        log_rate = log_rate[again]
        goal = self.log_normaliser(log_rate) - rng.exponential(size=len(log_rate))
        below, above = np.full(len(goal), float(self.low)), np.full(len(goal), float(self.high))
        while (below < above).any():
            middle = (below + above) // 2
            reached = _log_sum(log_rate, self.low, middle) >= goal
            below = np.where(reached, below, np.minimum(middle + 1, above))
            above = np.where(reached, middle, above)
        values[again] = below
        return values


class NormaliserTable:
    """A(t) and its derivative, the mean, from a cubic spline, since the exact functions are slow.

    The spline has equal cells from the `lowest` t to the `highest`. Beyond them the exact functions are used.
    """

    def __init__(self, family: TruncatedPoisson, lowest: float, highest: float) -> None:
        self.family = family
        self.lowest = lowest
        largest_rate = min(np.exp(highest), family.high + 1)
        self.cells = int(np.clip(_CELLS_PER_BEND * (highest - lowest) * np.sqrt(largest_rate), *_CELL_LIMITS))
        self.width = (highest - lowest) / self.cells
        nodes = np.arange(self.cells + 1)
        self.coefficients = CubicSpline(nodes, family.log_normaliser(lowest + self.width * nodes)).c

    def __call__(self, log_rate: Array) -> tuple[Array, Array]:
        position = (log_rate - self.lowest) / self.width
        cell = position.astype(np.intp)
        x = position - cell
        # Horner's rule for a x^3 + b x^2 + c x + d and for its derivative.
        a, b, c, d = (row.take(cell, mode="clip") for row in self.coefficients)
        linear = a * x + b
        quadratic = linear * x + c
        value = quadratic * x + d
        mean = (quadratic + (linear + a * x) * x) / self.width
        if (outside := (position < 0) | (position >= self.cells)).any():
            value[outside] = self.family.log_normaliser(log_rate[outside])
            mean[outside] = self.family.mean(log_rate[outside])
        return value, mean


def _log_normal(score: Array) -> Array:
    """log phi."""
    return -0.5 * (score**2 + np.log(2 * np.pi))


def _log_term(log_rate: Array, value: Array | int) -> Array:
    """log(exp(y t) / y!)."""
    return value * log_rate - gammaln(value + 1)


def _log_sum(log_rate: Array, low: int, high: Array | int) -> Array:
    """A(t) for these bounds: the rate, plus the log of the plain Poisson's mass within them."""
    with np.errstate(all="ignore"):
        rate = np.exp(log_rate)
        # Take the difference in the tail where it does not cancel.
        mass = pdtr(high, rate)
        if low > 0:
            mass = np.where(rate < low, pdtrc(low - 1, rate) - pdtrc(high, rate), mass - pdtr(low - 1, rate))
        # Where the mass underflows, the terms fall almost geometrically from the nearer bound.
        above = rate > high
        log_ratio = np.where(above, np.log(high) - log_rate, log_rate - np.log(low + 1))
        series = np.expm1((high - low + 1) * log_ratio) / np.expm1(log_ratio)
        tail = _log_term(log_rate, np.where(above, high, low)) + np.log(series)
        return np.where(mass > _LEAST_MASS, rate + np.log(mass), tail)


# The likelihoods, over blocks of records.

# A group of average size fills so many blocks, so that little is padding. Within these lengths, a block is
# worth a matrix product of its own, and a tiny group's is not too wasteful.
_BLOCKS_PER_GROUP = 4
_BLOCK_LENGTHS = (8, 512)
# Half the step of the central difference that gives a second derivative. Only the mass matrix uses it.
_DIFFERENCE = 1e-3
# Larger counts pin a rate down more finely than single precision can follow.
_LARGEST_SINGLE_RATE = 1e4
# The table of the Poisson normaliser covers predictors this far from zero. Few records go beyond.
_TABLE_REACH = 10


@dataclass(frozen=True)
class MarkData:
    """The records that have a value of one numeric mark.

    Attributes
    ----------
    xy : (records, 2) array
        In metres.
    group : (records,) array
        A number under `groups`.
    predictors : (records, p - 1) array
        Standardised, without an intercept.
    values : (records,) array
    """

    xy: Array
    group: Array
    predictors: Array
    values: Array
    groups: int


@dataclass(frozen=True)
class Blocks:
    """Records in equal blocks of one group each, so that all groups' products are one batched call.

    `group` is (blocks,), and the other arrays are (blocks, length, ...). `occupied` is 1 for a record, and 0
    for the padding that fills a group's last block.
    """

    xy: Array
    predictors: Array
    values: Array
    occupied: Array
    group: Array
    groups: int

    @classmethod
    def of(cls, data: MarkData) -> Self:
        counts = np.bincount(data.group, minlength=data.groups)
        length = int(np.clip(len(data.xy) // (_BLOCKS_PER_GROUP * data.groups), *_BLOCK_LENGTHS))
        blocks = np.ceil(counts / length).astype(int)
        order = np.argsort(data.group, kind="stable")
        padding = length * blocks - counts
        padding_before = np.cumsum(padding) - padding
        rows = np.full((blocks.sum(), length), -1)
        rows.flat[np.arange(len(order)) + padding_before[data.group[order]]] = order
        occupied = (rows >= 0).astype(float)
        group = np.repeat(np.arange(data.groups), blocks)
        return cls(data.xy[rows], data.predictors[rows], data.values[rows], occupied, group, data.groups)

    @cached_property
    def counts(self) -> Array:
        """Each group's number of records, (K,)."""
        return self.total(self.occupied)

    @cached_property
    def membership(self) -> Array:
        """(blocks, K): 1 where the block is the group's."""
        return np.eye(self.groups)[self.group]

    def total(self, terms: Array) -> Array:
        """The sum of (blocks, length) terms over each group's records, (K,)."""
        return np.bincount(self.group, np.einsum("ij,ij->i", terms, self.occupied), self.groups).astype(float)

    def design(self, basis: Basis, dtype: DTypeLike) -> tuple[Array, Array]:
        """The d_i as (blocks, length, p + m), zero on the padding, and each record's `unexplained_share`."""
        values = basis(self.xy.reshape(-1, 2)).reshape(*self.occupied.shape, len(basis.knots))
        design = np.concatenate([self.occupied[..., None], self.predictors, values], axis=2, dtype=dtype)
        design[self.occupied == 0] = 0
        return design, unexplained_share(values)


@dataclass(frozen=True)
class _Regression(ABC):
    """A `KnotLikelihood` that is a sum of terms l_i(eta_i).

    With g_i and h_i their first and second derivatives, a group's gradient is sum_i g_i d_i, and its Hessian
    sum_i h_i d_i d_i'. `design` and `unexplained` are those of `Blocks.design`.
    """

    blocks: Blocks
    design: Array
    unexplained: Array

    @abstractmethod
    def _terms(self, predictor: Array) -> tuple[Array, Array]:
        """l_i and g_i, each (blocks, length)."""

    def predictor(self, weights: Array) -> Array:
        """eta_i, (blocks, length)."""
        by_block = weights.T.astype(self.design.dtype)[self.blocks.group, :, None]
        return (self.design @ by_block)[..., 0].astype(float)

    def __call__(self, weights: Array) -> tuple[float, Array]:
        return self._summed(*self._terms(self.predictor(weights)))

    def _summed(self, terms: Array, slopes: Array) -> tuple[float, Array]:
        by_block: Array = (slopes.astype(self.design.dtype)[:, None] @ self.design)[:, 0]
        return float(np.vdot(terms, self.blocks.occupied)), by_block.T @ self.blocks.membership

    def hessians(self, weights: Array) -> Array:
        predictor = self.predictor(weights)
        fall = self._terms(predictor - _DIFFERENCE)[1] - self._terms(predictor + _DIFFERENCE)[1]
        curvatures = np.maximum(fall / (2 * _DIFFERENCE), 0)
        hessians = np.zeros((self.blocks.groups, len(weights), len(weights)))
        for group, design, curvature in zip(self.blocks.group, self.design, curvatures, strict=True):
            hessians[group] += (design.T * curvature) @ design
        return hessians

    def by_group(self, weights: Array) -> Array:
        return self.blocks.total(self._terms(self.predictor(weights))[0])

    def pointwise(self, weights: Array) -> Array:
        return self._terms(self.predictor(weights))[0][self.blocks.occupied > 0]

    def rebased(self, basis: Basis) -> Self:
        design, unexplained = self.blocks.design(basis, self.design.dtype)
        return replace(self, design=design, unexplained=unexplained)


@dataclass(frozen=True)
class PoissonLikelihood(_Regression):
    """The truncated Poisson of the paper's section 4, with the log rate t_i = centre + scale eta_i.

    l_i = y_i t_i - A(t_i), where A is `TruncatedPoisson.log_normaliser`.
    """

    centre: float
    scale: float
    table: NormaliserTable

    @classmethod
    def of(cls, blocks: Blocks, family: TruncatedPoisson, centre: float, scale: float, basis: Basis) -> Self:
        dtype = np.float32 if centre < np.log(_LARGEST_SINGLE_RATE) else np.float64
        table = NormaliserTable(family, centre - _TABLE_REACH * scale, centre + _TABLE_REACH * scale)
        return cls(blocks, *blocks.design(basis, dtype), centre, scale, table)

    def _terms(self, predictor: Array) -> tuple[Array, Array]:
        log_rate = self.centre + self.scale * predictor
        normaliser, mean = self.table(log_rate)
        return self.blocks.values * log_rate - normaliser, self.scale * (self.blocks.values - mean)


@dataclass(frozen=True)
class GaussianLikelihood(_Regression):
    """The paper's equations 4 and 5, with each record's own part of the field integrated out.

        l_i = -(log v_i + (y_i - eta_i)^2 / v_i) / 2,    v_i = sigma_k^2 + Psi_kk u_i

    `noise` is sigma_k^2 and `field_variance` is Psi_kk, both (K,). u_i is the `unexplained` share.
    """

    noise: Array
    field_variance: Array

    @classmethod
    def of(cls, blocks: Blocks, basis: Basis) -> Self:
        """At first, all of a standardised mark's variance is noise."""
        return cls(blocks, *blocks.design(basis, np.float32), np.ones(blocks.groups), np.zeros(blocks.groups))

    def variance(self, noise: Array, field_variance: Array) -> Array:
        """v_i under these variances, (blocks, length)."""
        return noise[self.blocks.group, None] + field_variance[self.blocks.group, None] * self.unexplained

    def with_variance_slope(self, weights: Array) -> tuple[float, Array, Array]:
        """The value, the gradient, and the (K,) derivatives by Psi_kk: sum_i (g_i^2 - 1/v_i) u_i / 2."""
        terms, slopes = self._terms(self.predictor(weights))
        by_variance = 0.5 * self.blocks.total((slopes**2 - self._precision) * self.unexplained)
        return *self._summed(terms, slopes), by_variance

    @cached_property
    def _precision(self) -> Array:
        return 1 / self.variance(self.noise, self.field_variance)

    @cached_property
    def _log_constant(self) -> Array:
        return 0.5 * np.log(self._precision)

    def _terms(self, predictor: Array) -> tuple[Array, Array]:
        residual = self.blocks.values - predictor
        slope = residual * self._precision
        return self._log_constant - 0.5 * residual * slope, slope

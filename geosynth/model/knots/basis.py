"""The predictive process (the paper's section 2.2) as a regression on a whitened basis.

With C* = LL' the correlation between knots and c(s) that between a point and the knots, the basis is
b(s) = L^-1 c(s). Group k's field c(s)' C*^-1 w*_k is then b(s)'z_k, where w*_k = L z_k are its values at the
knots. The elements of z_k are independent a priori.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from geosynth.records import Array

# For each smoothness, the scaled distance at which the Matérn correlation is 0.05.
_SCALED_RANGE = {0.5: 2.995732274, 1.5: 4.743864518, 2.5: 5.918649346}
# Added to the diagonal of C*, to keep its factorisation stable for smooth correlations at long ranges.
_JITTER = 1e-7
# Bounds the memory of a (points, m) matrix.
_POINTS_AT_ONCE = 4096


def correlation(distance: Array, spatial_range: float, smoothness: float) -> Array:
    """The Matérn correlation: e^-x, (1 + x) e^-x or (1 + x + x^2/3) e^-x for smoothness 1/2, 3/2 or 5/2.

    x is the distance, so scaled that the correlation is 0.05 at `spatial_range`.
    """
    exponent = distance * (-_SCALED_RANGE[smoothness] / spatial_range)
    if smoothness == 0.5:
        return np.exp(exponent, out=exponent)
    polynomial = 1 - exponent if smoothness == 1.5 else 1 - exponent + exponent**2 / 3
    return polynomial * np.exp(exponent)


@dataclass(frozen=True)
class Basis:
    """b(s) for (m, 2) `knots`. Lengths are in metres."""

    knots: Array
    spatial_range: float
    smoothness: float

    def correlation(self, xy: Array) -> Array:
        """c(s)' for each point, as (points, m)."""
        return correlation(cdist(xy, self.knots), self.spatial_range, self.smoothness)

    @cached_property
    def factor(self) -> Array:
        """L, (m, m), which turns a whitened field into its values at the knots."""
        return np.linalg.cholesky(self.correlation(self.knots) + _JITTER * np.eye(len(self.knots)))

    @cached_property
    def whitener(self) -> Array:
        """L^-1."""
        return solve_triangular(self.factor, np.eye(len(self.knots)), lower=True)

    def __call__(self, xy: Array) -> Array:
        """b(s)' for each point, as (points, m)."""
        return self.correlation(xy) @ self.whitener.T


def unexplained_share(basis_values: Array) -> Array:
    """u(s) = 1 - b(s)'b(s), over the last axis: the share of a field's variance that the knots leave out.

    It is the variance in the paper's equation 5.
    """
    return np.maximum(1 - np.einsum("...j,...j->...", basis_values, basis_values), 0)


@dataclass(frozen=True)
class KnotSurfaces:
    """Posterior draws of every group's linear predictor, a_k + x(s)'beta_k + b(s)'z_k.

    Attributes
    ----------
    knots : (m, 2) array
    ranges : (draws,) array
    weights : (draws, 1 + covariates + m, K) array
        The intercept a, the slopes beta and the whitened field z.
    """

    knots: Array
    smoothness: float
    ranges: Array
    weights: Array

    def of_all_groups(self, draw: int, xy: Array, covariates: Array) -> Array:
        """The predictor at each point, as (points, K)."""
        basis, intercept, slopes, field = self._parts(draw)
        kriging = basis.whitener.T @ field
        predictor = np.empty((len(xy), len(intercept)))
        for rows in _batches(len(xy)):
            predictor[rows] = intercept + covariates[rows] @ slopes + basis.correlation(xy[rows]) @ kriging
        return predictor

    def of_own_group(self, draw: int, xy: Array, group: Array, covariates: Array) -> tuple[Array, Array]:
        """Each point's predictor in its own group, and the `unexplained_share` there; both (points,)."""
        basis, intercept, slopes, field = self._parts(draw)
        predictor = intercept[group]
        unexplained = np.empty(len(xy))
        for rows in _batches(len(xy)):
            values = basis(xy[rows])
            predictor[rows] += np.einsum("ij,ij->i", values, field.T[group[rows]])
            predictor[rows] += np.einsum("ij,ij->i", covariates[rows], slopes.T[group[rows]])
            unexplained[rows] = unexplained_share(values)
        return predictor, unexplained

    def _parts(self, draw: int) -> tuple[Basis, Array, Array, Array]:
        intercept, slopes, field = np.split(self.weights[draw].astype(float), [1, -len(self.knots)])
        return Basis(self.knots, float(self.ranges[draw]), self.smoothness), intercept[0], slopes, field


def _batches(count: int) -> Iterator[slice]:
    return (slice(first, first + _POINTS_AT_ONCE) for first in range(0, count, _POINTS_AT_ONCE))

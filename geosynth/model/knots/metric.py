"""A mass matrix close to the posterior precision of the weights, cheap to rebuild whenever Psi changes.

Each group's coefficients are first regressed out of its field. What is left of the likelihood's curvature
is taken as S (x) D: one spatial matrix times each group's amount of information. With the prior, that makes
S (x) D + I (x) Psi^-1, which two small eigendecompositions diagonalise.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from geosynth.records import Array


@dataclass(frozen=True)
class Curvature:
    """The likelihood's part of the mass matrix.

    Attributes
    ----------
    root, covariance : (groups, coefficients, coefficients) arrays
        A Cholesky factor and the inverse of each group's precision for its coefficients.
    regression : (groups, coefficients, knots) array
        How far the coefficients fall as the field rises.
    spatial : (knots, knots) array
    information : (groups,) array
    """

    root: Array
    covariance: Array
    regression: Array
    spatial: Array
    information: Array

    @classmethod
    def of(cls, hessians: Array, coefficient_precision: Array) -> Self:
        """From each group's negative Hessian, with the coefficients before the field."""
        count = len(coefficient_precision)
        block = hessians[:, :count, :count] + np.diag(coefficient_precision)
        covariance = np.linalg.inv(block)
        regression = covariance @ hessians[:, :count, count:]
        rest = hessians[:, count:, count:] - hessians[:, count:, :count] @ regression
        information = np.maximum(np.einsum("kjj->k", rest), 1e-12)
        spatial = rest.sum(axis=0) / information.sum()
        return cls(np.linalg.cholesky(block), covariance, regression, spatial, information)

    def rebased(self, change: Array) -> Self:
        """For a new basis, where the old field weights are `change` times the new."""
        return replace(self, regression=self.regression @ change, spatial=change.T @ self.spatial @ change)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self.spatial)
        return np.maximum(values, 0), vectors


class KroneckerMetric:
    def __init__(self, curvature: Curvature, precision: Array) -> None:
        self.curvature, self.count = curvature, curvature.root.shape[1]
        spatial_values, self.spatial = curvature.spectrum
        lower = np.linalg.cholesky(precision)
        inverse = np.linalg.inv(lower)
        values, vectors = np.linalg.eigh((inverse * curvature.information) @ inverse.T)
        self.mixing, self.unmixing = inverse.T @ vectors, (lower @ vectors).T
        self.mass = 1 + np.outer(spatial_values, np.maximum(values, 0))

    def momentum(self, rng: np.random.Generator) -> Array:
        field = self.spatial @ (rng.standard_normal(self.mass.shape) * np.sqrt(self.mass)) @ self.unmixing
        if not self.count:
            return field
        own = _each(self.curvature.root, rng.standard_normal((self.count, field.shape[1])))
        return np.concatenate([own, field + _each(self.curvature.regression.mT, own)])

    def velocity(self, momentum: Array) -> Array:
        if not self.count:
            return self._solve(momentum)
        own, regression = momentum[: self.count], self.curvature.regression
        field = self._solve(momentum[self.count :] - _each(regression.mT, own))
        return np.concatenate([_each(self.curvature.covariance, own) - _each(regression, field), field])

    def _solve(self, field: Array) -> Array:
        return self.spatial @ (self.spatial.T @ field @ self.mixing / self.mass) @ self.mixing.T


def _each(matrices: Array, columns: Array) -> Array:
    """Each group's matrix times its column."""
    return np.einsum("kij,jk->ik", matrices, columns)

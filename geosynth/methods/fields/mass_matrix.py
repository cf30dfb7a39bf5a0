"""A normal that approximates the posterior. Its precision is the sampler's mass matrix."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import blas, lapack

from geosynth.records import Array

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

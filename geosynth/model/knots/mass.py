"""A mass matrix close to the posterior precision of the weights, cheap to rebuild whenever Psi changes.

Each group's coefficients are first regressed out of its field. What is left of the likelihood's curvature
is taken as F (x) D: one spatial matrix, times each group's amount of information. A prior with the
precisions R between knots and P between groups makes that F (x) D + R (x) P, which two small
eigendecompositions diagonalise. The approximation affects how fast a chain mixes, and not what it samples.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import eigh

from geosynth.records import Array

# Keeps the sum of the groups' information positive when no group has a record.
_LEAST_INFORMATION = 1e-12


@dataclass(frozen=True)
class Curvature:
    """The part of the mass matrix that does not depend on Psi.

    Group k's negative Hessian has the blocks H_bb, H_bz and H_zz, and A_k = H_bb + diag(own_sd^-2).

    Attributes
    ----------
    root, covariance : (K, p, p) arrays
        The Cholesky factor and the inverse of A_k.
    pooling : (p,) array
        What the prior takes from the precision between any two groups' coefficients.
    shared_root : (p, p) array
        The Cholesky factor of T = (diag(1 / pooling) - sum_k A_k^-1)^-1. By Woodbury's identity, pooling adds
        A_k^-1 T A_l^-1 to the covariance between the coefficients of groups k and l.
    regression : (K, p, m) array
        E_k = A_k^-1 H_bz: how far the coefficients fall as the field rises.
    spatial, information : (m, m) and (K,) arrays
        F and the diagonal of D. D_k is the trace of H_zz - H_bz' E_k, and F is the sum of those matrices,
        scaled to a trace of 1.
    """

    root: Array
    covariance: Array
    pooling: Array
    shared_root: Array
    regression: Array
    spatial: Array
    information: Array

    @classmethod
    def of(cls, hessians: Array, own_precision: Array, pooling: Array) -> Self:
        """From the (K, p + m, p + m) negative Hessians, and the prior's own_sd^-2 and pooling."""
        count = len(own_precision)
        block = hessians[:, :count, :count] + np.diag(own_precision)
        root, covariance = np.linalg.cholesky(block), np.linalg.inv(block)
        regression = covariance @ hessians[:, :count, count:]
        rest = hessians[:, count:, count:] - hessians[:, count:, :count] @ regression
        information = np.maximum(np.einsum("kjj->k", rest), _LEAST_INFORMATION)
        spatial = rest.sum(axis=0) / information.sum()
        shared_root = np.linalg.cholesky(np.linalg.inv(np.diag(1 / pooling) - covariance.sum(axis=0)))
        return cls(root, covariance, pooling, shared_root, regression, spatial, information)

    def rebased(self, change: Array) -> Self:
        """For a new basis, where the old Z is the (m, m) `change` times the new."""
        return replace(self, regression=self.regression @ change, spatial=change.T @ self.spatial @ change)

    def stretched(self, weights: Array, factors: Array) -> Array:
        """The weights with each z_k multiplied by its factor, and beta_k moved by -E_k times the change."""
        change = weights[len(self.pooling) :] * (factors - 1)
        return weights + np.concatenate([-_by_group(self.regression, change), change])

    @cached_property
    def knot_axes(self) -> "JointAxes":
        """Of F and R = I, as it is given Psi."""
        return JointAxes.of(self.spatial, np.eye(len(self.spatial)))

    def group_axes(self, precision: Array) -> "JointAxes":
        """Of D and P."""
        return JointAxes.of(np.diag(self.information), precision)


class JointAxes(NamedTuple):
    """The generalised eigenvectors V of a curvature H and a prior precision P, and their `inverse`.

    V'HV = diag(`values`) and V'PV = I, so V^-1 = V'P.
    """

    values: Array
    vectors: Array
    inverse: Array

    @classmethod
    def of(cls, curvature: Array, precision: Array) -> "JointAxes":
        values, vectors = eigh(curvature, precision, check_finite=False)
        return cls(np.maximum(values, 0), vectors, vectors.T @ precision)


@dataclass(frozen=True)
class KroneckerMass:
    """The mass matrix M of the weights. Momenta and velocities are (p + m, K).

    In the coordinates (beta_k + E_k z_k, z_k) it has two blocks. The coefficients' is block-diagonal in the
    A_k, less the pooling. The field's is F (x) D + R (x) P, with `rows` the axes of F and R, and `columns`
    those of D and P.
    """

    curvature: Curvature
    rows: JointAxes
    columns: JointAxes

    @cached_property
    def eigenvalues(self) -> Array:
        """The field's block along those axes, where it is diagonal, as (m, K)."""
        return 1 + np.outer(self.rows.values, self.columns.values)

    def momentum(self, rng: np.random.Generator) -> Array:
        """A draw from N(0, M)."""
        curvature = self.curvature
        field = rng.standard_normal(self.eigenvalues.shape) * np.sqrt(self.eigenvalues)
        field = self.rows.inverse.T @ field @ self.columns.inverse
        count = len(curvature.pooling)
        if count == 0:
            return field
        # The first two lines give the covariance A C A, where C is the inverse of the coefficients' block.
        # The third multiplies by C^-1 A^-1.
        own = _by_group(curvature.root, rng.standard_normal((count, field.shape[1])))
        own += curvature.shared_root @ rng.standard_normal((count, 1))
        own -= (curvature.pooling * _by_group(curvature.covariance, own).sum(axis=1))[:, None]
        return np.concatenate([own, field + _by_group(curvature.regression.mT, own)])

    def velocity(self, momentum: Array) -> Array:
        """M^-1 times the momentum."""
        curvature = self.curvature
        count = len(curvature.pooling)
        if count == 0:
            return self._solve_field(momentum)
        own = momentum[:count]
        field = self._solve_field(momentum[count:] - _by_group(curvature.regression.mT, own))
        total = _by_group(curvature.covariance, own).sum(axis=1)
        shared = curvature.shared_root @ curvature.shared_root.T @ total
        own = _by_group(curvature.covariance, own + shared[:, None]) - _by_group(curvature.regression, field)
        return np.concatenate([own, field])

    def _solve_field(self, field: Array) -> Array:
        rows, columns = self.rows.vectors, self.columns.vectors
        return rows @ (rows.T @ field @ columns / self.eigenvalues) @ columns.T


def _by_group(matrices: Array, columns: Array) -> Array:
    """Each group's matrix times its column: (K, i, j) and (j, K) give (i, K)."""
    return np.einsum("kij,jk->ik", matrices, columns)

"""The paper's intensity model, in the coordinates that suit NUTS best. `nuts.py` samples it.

The records fix the broad features of the fields Z and leave the fine ones to the prior, so neither the
centred nor the non-centred form is near a normal. No fixed mass matrix mends that, even with Psi integrated
out, since Z's curvature changes with Psi. So each direction is centred as far as the records warrant:

    Z = its approximate mean given Psi + a root of its approximate covariance given Psi * white noise,

and Psi is whitened by a Laplace approximation of its marginal. Both rest on a normal stand-in for the
likelihood with the precision D (x) F: each group's information, times one spatial matrix. geosynth's mass
matrix has the same form. The stand-in only chooses the coordinates; the density is the exact posterior.

Fields are (groups, knots) here, since XLA's products are faster with the sites on the last axis. What NUTS
evaluates is in single precision, like geosynth's likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize

# The search for the mode takes so many Newton steps. The curvature is approximate, so each is damped, and it
# is shortened further if it would change a log intensity by more than the last of these.
SEARCH_STEPS, DAMPING, LARGEST_CHANGE = 60, 0.5, 2.0


class StandIn(NamedTuple):
    """The log likelihood near some fields: its gradient, D's diagonal, and F's eigenvalues and `axes`."""

    gradient: np.ndarray
    information: np.ndarray
    spatial: np.ndarray
    axes: np.ndarray


@dataclass(frozen=True)
class Model:
    """The (sites, knots) basis, its sums over each group's records, their counts, and Psi's prior."""

    design: np.ndarray
    sums: np.ndarray
    counts: np.ndarray
    scale: np.ndarray
    freedom: int

    @classmethod
    def of(cls, pattern, basis, prior):
        """For sites of equal weight. The records' mean basis cancels, and is removed lest exp overflow."""
        design = basis(pattern.sites.xy)
        design -= design[pattern.site].mean(axis=0)
        at_sites, _ = pattern.sufficient_statistics
        return cls(design, at_sites @ design, pattern.counts, prior.scale, prior.freedom)

    def stand_in(self, fields):
        """Group k's negative Hessian is n_k Cov_k[basis]. D has their traces, and F is their scaled sum."""
        shares = np.exp(fields @ self.design.T)
        shares /= shares.sum(axis=1, keepdims=True)
        means = shares @ self.design
        pooled = (self.design.T * (self.counts @ shares)) @ self.design - (means.T * self.counts) @ means
        information = self.counts * (shares @ (self.design**2).sum(axis=1) - (means**2).sum(axis=1))
        gradient = self.sums - self.counts[:, None] * means
        return StandIn(gradient, information, *np.linalg.eigh(pooled / information.sum()))

    def mode(self):
        """The fields and Psi^-1, by approximate EM. At their joint mode, Psi would be far too small."""
        fields, precision = np.zeros_like(self.sums), np.linalg.inv(self.scale)
        for _ in range(SEARCH_STEPS):
            near = self.stand_in(fields)
            values, vectors = eigh(precision, np.diag(near.information))
            variances = 1 / (values[:, None] + near.spatial)
            gradient = vectors.T @ (near.gradient - precision @ fields) @ near.axes
            step = vectors @ (variances * gradient) @ near.axes.T
            fields += step * min(DAMPING, LARGEST_CHANGE / np.abs(step @ self.design.T).max())
            scatter = self.scale + fields @ fields.T + (vectors * variances.sum(axis=1)) @ vectors.T
            precision = (self.freedom + fields.shape[1]) * np.linalg.inv(scatter)
        return fields, precision


class Coordinates:
    """The posterior over a vector that is nearly standard normal: Psi's part, then the fields' noise.

    Write Y = D^1/2 Z U, with U the axes of F. Its columns have the prior precision Q = D^-1/2 Psi^-1 D^-1/2,
    and the stand-in adds f_j I to column j's, so one eigendecomposition of Q serves them all.

    Q = GG', with G = CA as in Bartlett's decomposition. C is a root of Q at the mode, and A is lower
    triangular. `bartlett` holds the logarithms of A's diagonal, then the rest of it.
    """

    def __init__(self, model):
        fields, precision = model.mode()
        near = model.stand_in(fields)
        groups, knots = fields.shape
        self.model, self.axes, self.spatial = model, near.axes, near.spatial
        self.unit = near.information[:, None] ** -0.5
        self.design, self.sums = (model.design @ near.axes).T, model.sums @ near.axes
        # The stand-in's gradient at Y = 0.
        self.pull = self.unit * (near.gradient @ near.axes) + fields @ near.axes / self.unit * near.spatial
        # With the smallest groups first, each is regressed on larger ones, whose fields are better known.
        order = np.argsort(model.counts)
        root = np.linalg.cholesky(precision[np.ix_(order, order)])
        self.root = self.unit * root[np.argsort(order)]
        self.psi_size = groups * (groups + 1) // 2
        self.size = self.psi_size + fields.size
        # Where each element below A's diagonal is in `bartlett`.
        self.places = np.zeros((groups, groups), int)
        self.places[np.tril_indices(groups, -1)] = np.arange(groups, self.psi_size)
        # The power of each A_kk in the two priors' determinants and the Jacobian of Q.
        self.powers = model.freedom + knots - np.arange(groups)

    def marginal(self, bartlett):
        """Psi's negative log posterior under the stand-in, with the fields integrated out."""
        _, vectors, deviations, log_density = self._given(bartlett)
        return -log_density - 0.5 * jnp.sum((deviations * (vectors.T @ self.pull)) ** 2)

    def potential(self, laplace, position):
        """The exact negative log posterior, with the Jacobian."""
        root, scaled, log_density = self._transformed(laplace, position)
        fields = self.unit * scaled
        totals = jnp.exp(fields @ self.design).sum(axis=1)
        likelihood = jnp.vdot(self.sums, fields) - self.model.counts @ jnp.log(totals)
        return 0.5 * jnp.sum((root.T @ scaled) ** 2) - log_density - likelihood

    def parameters(self, laplace, position):
        """Z and Psi."""
        root, scaled, _ = self._transformed(laplace, position)
        inverse = jnp.linalg.inv(root / self.unit)
        return (self.unit * scaled) @ self.axes.T, inverse.T @ inverse

    def _given(self, bartlett):
        """G; Q's eigenvectors; Y's deviations along them; and the log density's terms that are free of Y."""
        logs = bartlett[: len(self.root)]
        root = self.root @ (jnp.tril(bartlett[self.places], -1) + jnp.diag(jnp.exp(logs)))
        precision = root @ root.T
        values, vectors = jnp.linalg.eigh(precision, symmetrize_input=False)
        precisions = values[:, None] + self.spatial
        trace = jnp.vdot(precision, self.model.scale / self.unit / self.unit.T)
        log_density = self.powers @ logs - 0.5 * (trace + jnp.log(precisions).sum())
        return root, vectors, jax.lax.rsqrt(precisions), log_density

    def _transformed(self, laplace, position):
        """G, Y and those terms. The covariance's root is symmetric, so eigenvectors' signs do not matter."""
        white, noise = jnp.split(position, [self.psi_size])
        root, vectors, deviations, log_density = self._given(laplace.mode + laplace.root @ white)
        rotated = deviations * (vectors.T @ self.pull) + vectors.T @ noise.reshape(self.pull.shape)
        return root, vectors @ (deviations * rotated), log_density


class Laplace(NamedTuple):
    """A normal approximation. It does a dense mass matrix's work, with no long warm-up to estimate one."""

    mode: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, value_and_gradient, hessian, start):
        """From the derivatives of a negative log density in single precision."""

        def objective(point):
            return [np.asarray(part, float) for part in value_and_gradient(point.astype(np.float32))]

        mode = minimize(objective, start, jac=True, method="L-BFGS-B").x.astype(np.float32)
        values, vectors = np.linalg.eigh(hessian(mode))
        return cls(mode, (vectors / np.sqrt(values)) @ vectors.T)

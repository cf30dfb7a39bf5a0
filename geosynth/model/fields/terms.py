"""A linear predictor: its additive terms, each with the caller's normal prior, and its posterior draws."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr

from geosynth.geo.support.mesh import MeshBasis
from geosynth.model.mcmc.chains import Convergence
from geosynth.records import Array


@dataclass(frozen=True)
class Term:
    """Adds `loadings.T @ coefficients @ design` to the (outcomes, rows) linear predictor.

    The (columns, size) coefficients are independent given the term's hyperparameters:

        coefficient ~ N(0, exp(log_sd + hyper_design @ hyper)^2 + floor^2),    hyper ~ N(0, I)

    Attributes
    ----------
    design : (size, rows) array, or MeshBasis
        Predictors, or a field's basis. A field is interpolated from the nodes to the rows.
    loadings : (columns, outcomes) array
        Each column is one direction in which the outcomes' log rates or log odds can move.
    log_sd : (columns, size) array
    hyper_design : (columns, size, hyperparameters) array
    budgeted : bool
        Whether the coefficients count against the `Budget`.
    floor : float, or an array that broadcasts to (columns, size)
    """

    design: Array | MeshBasis
    loadings: Array
    log_sd: Array
    hyper_design: Array
    budgeted: bool = False
    floor: Array | float = 0.0

    @property
    def is_field(self) -> bool:
        return isinstance(self.design, MeshBasis)


@dataclass(frozen=True)
class Spectrum:
    """The prior sd of the coefficient of basis function j = 1, 2, ..., in field q of a term:

        log sd_qj = log(scale * sd) - decay * log(j + 1)
                    + height_sd * h_1 + slope_sd * t_j * h_2 + bend_sd * (t_j^2 - 1) * h_3 + own_sd * h_(3+q)

    where t_j is log(j + 1), less its mean over j, plus `pivot`. The hyperparameters h set the fields'
    variance, their roughness, their range and, if there are several, each one's own factor.
    """

    scale: float
    decay: float
    height_sd: float
    slope_sd: float
    bend_sd: float
    own_sd: float
    pivot: float


def effects(design: Array, loadings: Array, sd: float | Array, hyper_sd: float = 0.0) -> Term:
    """Regression effects, N(0, (sd * exp(hyper_sd * h))^2). `sd` is one number, or one for each column."""
    shape = len(loadings), len(design)
    log_sd = np.broadcast_to(np.log(np.reshape(sd, (-1, 1))), shape)
    hyper_design = np.full((*shape, 1 if hyper_sd else 0), hyper_sd)
    return Term(np.ascontiguousarray(design, np.float32), loadings.astype(np.float32), log_sd, hyper_design)


def sparse(term: Term, own_sd: float) -> Term:
    """Effects of which a few may be large while the rest shrink away. They count against the budget.

    Each predictor and each column of loadings gets a factor exp(own_sd * h) on its sds.
    """
    columns, size = term.log_sd.shape
    if not term.log_sd.size:
        return replace(term, hyper_design=term.hyper_design[..., :0])
    by_predictor = np.broadcast_to(own_sd * np.eye(size), (columns, size, size))
    by_column = np.broadcast_to(own_sd * np.eye(columns)[:, None], (columns, size, columns))
    hyper_design = np.concatenate([term.hyper_design, by_predictor, by_column], axis=2)
    return replace(term, hyper_design=hyper_design, budgeted=True)


def patches(shapes: Array, loadings: Array, sd: float) -> Term:
    """Fields that are sums of the (size, nodes) `shapes`, whose heights are N(0, sd^2)."""
    return replace(effects(shapes, loadings, sd), design=MeshBasis.of(shapes), budgeted=True)


def field(basis: MeshBasis, loadings: Array, sd: float, spectrum: Spectrum) -> Term:
    """Spatial fields on the `basis`, one for each row of `loadings`."""
    columns, size = len(loadings), len(basis)
    log_rank = np.log(np.arange(2, size + 2))
    centred = log_rank - log_rank.mean() + spectrum.pivot if size else log_rank
    slope, bend = spectrum.slope_sd * centred, spectrum.bend_sd * (centred**2 - 1)
    common = np.full(size, spectrum.height_sd), slope, bend
    hyper_design = np.broadcast_to(np.column_stack(common), (columns, size, len(common)))
    if columns > 1:
        own = np.broadcast_to(spectrum.own_sd * np.eye(columns)[:, None], (columns, size, columns))
        hyper_design = np.concatenate([hyper_design, own], axis=2)
    log_sd = np.broadcast_to(np.log(spectrum.scale * sd) - spectrum.decay * log_rank, (columns, size))
    return Term(basis, loadings.astype(np.float32), log_sd, hyper_design, budgeted=True)


# What a fit keeps of the posterior of a linear predictor.

# Log odds further below their row's largest are raised to this, since subnormal numbers are very slow.
LEAST_LOG_ODDS = -40


@dataclass(frozen=True)
class FieldDraws:
    """Posterior draws of the linear predictor, `design @ effects + interpolation @ fields @ loadings`.

    Attributes
    ----------
    effects : (draws, predictors, outcomes) array
        The effects of all terms that are not fields, in the order of their designs.
    fields : (draws, nodes, columns) array
    loadings : (columns, outcomes) array
    parameters : float
        The posterior mean of the effective number of parameters that count against the budget.
    """

    effects: Array
    fields: Array
    loadings: Array
    parameters: float
    convergence: Convergence

    def predictor(self, draw: int, design: Array, interpolation: csr_array) -> Array:
        """(rows, outcomes). `design` is (rows, predictors), `interpolation` (rows, nodes)."""
        at_rows = interpolation @ self.fields[draw].astype(np.float32)
        # With each outcome's values side by side, a maximum or a sum over the outcomes is quick.
        return (np.vstack([self.effects[draw], self.loadings]).T @ np.vstack([design.T, at_rows.T])).T

    def odds(self, draw: int, design: Array, interpolation: csr_array) -> Array:
        """The exponential of the predictor, scaled so that each row's largest is one."""
        predictor = self.predictor(draw, design, interpolation)
        predictor -= predictor.max(axis=1, keepdims=True)
        return np.exp(np.maximum(predictor, LEAST_LOG_ODDS, out=predictor), out=predictor)


# Directions in which the log odds of a set of outcomes can move, chosen to be uncorrelated.

# A contrast is left out unless it has more information than this, in records.
LEAST_INFORMATION = 4
# A cosine that the classes are too coarse to show is nearly a sum of earlier shapes. The shapes end before
# the first whose remainder has a smaller root mean square than this.
LEAST_REMAINDER = 0.1


def contrasts(members: Array, counts: Array, beyond: Array | None = None) -> tuple[Array, Array]:
    """Rotate (sets, outcomes) indicators M so that the data inform them separately.

        M V M' = U diag(information) U',    loadings = U' M, centred,    V = diag(counts) - counts counts' / n

    V is the multinomial's information on the log odds. A rotation leaves equal, independent priors as they
    are. With the (directions, outcomes) loadings `beyond`, M is first replaced by its residual from them.
    Returns the (contrasts, outcomes) loadings and the (contrasts,) information, in records.
    """
    records = max(counts.sum(), 1)
    covariance = np.diag(counts) - np.outer(counts, counts) / records
    if beyond is not None and len(beyond):
        inverse = np.linalg.pinv(beyond @ covariance @ beyond.T, rcond=1e-9, hermitian=True)
        members = members - members @ covariance @ beyond.T @ inverse @ beyond
    information, rotation = np.linalg.eigh(members @ covariance @ members.T)
    kept = information > LEAST_INFORMATION
    loadings = rotation.T[kept] @ members
    return loadings - (loadings @ counts)[:, None] / records, information[kept]


def shape_functions(scores: Array, counts: Array, most: int) -> Array:
    """(shapes, outcomes): functions of the outcomes' normal scores z, orthonormal under their `counts`.

    They are Gram-Schmidt's from 1, z, z^2, cos(3 pi Phi(z)), ..., cos(most pi Phi(z)), up to sign and without
    the constant. So the first moves the mean and the second the variance. Outcomes without order have none.
    """
    cosines = np.cos(np.pi * np.arange(3, most + 1)[:, None] * ndtr(scores))
    distinct_scores = len(np.unique(scores[counts > 0]))
    raw = np.vstack([np.ones_like(scores), scores, scores**2, cosines])[:distinct_scores]
    triangle = np.linalg.qr((raw * np.sqrt(counts / counts.sum())).T).R
    remainders = np.append(np.abs(np.diag(triangle)), 0)
    size = int(np.argmax(remainders < LEAST_REMAINDER))
    return np.linalg.solve(triangle[:size, :size].T, raw[:size])[1:]

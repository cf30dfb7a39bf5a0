"""The additive terms of a linear predictor, each with its normal prior. The caller gives all the numbers."""

from dataclasses import dataclass, replace

import numpy as np

from geosynth.records import Array
from geosynth.support.mesh_basis import MeshBasis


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

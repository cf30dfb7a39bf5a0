"""What a fit keeps of the posterior of a linear predictor."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geosynth.model.mcmc.convergence import Convergence
from geosynth.records import Array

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

    def predictor(self, draw: int, design: Array, interpolation: sparse.csr_array) -> Array:
        """(rows, outcomes). `design` is (rows, predictors), `interpolation` (rows, nodes)."""
        at_rows = interpolation @ self.fields[draw].astype(np.float32)
        # With each outcome's values side by side, a maximum or a sum over the outcomes is quick.
        return (np.vstack([self.effects[draw], self.loadings]).T @ np.hstack([design, at_rows]).T).T

    def odds(self, draw: int, design: Array, interpolation: sparse.csr_array) -> Array:
        """The exponential of the predictor, scaled so that each row's largest is one."""
        predictor = self.predictor(draw, design, interpolation)
        predictor -= predictor.max(axis=1, keepdims=True)
        return np.exp(np.maximum(predictor, LEAST_LOG_ODDS, out=predictor), out=predictor)

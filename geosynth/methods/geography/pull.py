"""The pull of public features: a Poisson regression of the records at each site, within districts.

    count(site) ~ Poisson(weight * exp(features' effects) * level(district)),    level ~ Gamma(shape, shape)

The levels stand in for the fields, so that a feature is not credited with the district where it is common.
They are integrated out. The effects are taken at their mode.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from geosynth.methods.geography import geography_priors as priors
from geosynth.records import Array

# Newton's method stops after so many steps, or once no effect moves by more than SMALLEST_STEP.
NEWTON_STEPS, LONGEST_STEP, SMALLEST_STEP = 30, 1.0, 0.01


@dataclass(frozen=True)
class PullRegression:
    """`design` is (sites, effects), dense or sparse. A prior sd in `fixed_sd` is zero if it is learned."""

    design: Any
    fixed_sd: Array
    weight: Array
    counts: Array
    district: Array

    def effects(self, price: float) -> Array:
        """The mode under the best of the prior sds. An effective parameter costs `price` in log evidence."""
        mode, fits = np.zeros(len(self.fixed_sd)), []
        for sd in priors.PULL_SDS:
            precision = np.where(self.fixed_sd > 0, self.fixed_sd, sd) ** -2.0
            mode, value, hessian = self._mode(mode, precision)
            evidence = value + (np.log(precision).sum() - np.linalg.slogdet(hessian)[1]) / 2
            parameters = (1 - precision * np.diag(np.linalg.inv(hessian))).sum()
            fits.append((evidence - price * parameters, mode))
        return max(fits, key=lambda fit: fit[0])[1]

    def _mode(self, effects: Array, precision: Array) -> tuple[Array, float, Array]:
        """From these effects on: the mode, the log posterior there, and minus its Hessian."""
        for _ in range(NEWTON_STEPS):
            value, gradient, information = self.log_likelihood(effects)
            value, hessian = value - precision @ effects**2 / 2, information + np.diag(precision)
            step = np.linalg.solve(hessian, gradient - precision * effects)
            effects = effects + step / max(np.abs(step).max() / LONGEST_STEP, 1)
            if np.abs(step).max() < SMALLEST_STEP:
                break
        return effects, value, hessian

    def log_likelihood(self, effects: Array) -> tuple[float, Array, Array]:
        """sum(y eta) - sum_districts (y + shape) log(mean + shape), its gradient, and minus its Hessian."""
        predictor = self.design @ effects
        found, expected, fitted = self._levels(predictor)
        weighted = self.design * fitted[:, None]
        sums = _dense(self._by_district @ weighted)
        return (
            float(self.counts @ predictor - found @ np.log(expected)),
            (self.counts - fitted) @ self.design,
            _dense(weighted.T @ self.design) - (sums.T / found) @ sums,
        )

    def expected(self, predictor: Array | float) -> Array:
        """The records that each site expects, with its district's level."""
        return self._levels(predictor)[2]

    def _levels(self, predictor: Array | float) -> tuple[Array, Array, Array]:
        """The shape and the rate of each level's posterior, and the records that each site then expects."""
        mean = self.weight * np.exp(predictor)
        shape, rate = (self._by_district @ values + priors.DISTRICT_SHAPE for values in (self.counts, mean))
        return shape, rate, mean * (shape / rate)[self.district]

    @cached_property
    def _by_district(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(self.district)), (self.district, np.arange(len(self.district)))))


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix

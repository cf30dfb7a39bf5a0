"""The chain of a Gaussian mark, whose likelihood also holds each group's noise and Psi's diagonal."""

from collections.abc import Callable

import numpy as np

from geosynth.model import hmc
from geosynth.model.knots.chain import Chain, Posterior
from geosynth.model.knots.priors import OWN_LOG_NOISE, SHARED_LOG_NOISE
from geosynth.model.knots.regression import GaussianLikelihood
from geosynth.records import Array

Score = Callable[[GaussianLikelihood], Array]


class GaussianChain(Chain):
    """Every move of Psi that would be exact for the other likelihoods becomes a Metropolis proposal."""

    def __init__(self, posterior: Posterior, rng: np.random.Generator) -> None:
        super().__init__(posterior, rng)
        self.counts = self.likelihood.blocks.total(self.likelihood.blocks.real)
        self.steps["covariance"] = hmc.StepSize(0.5, acceptance=0.35)
        self.likelihood = self._given(self.likelihood, self.precision)
        self.fit = hmc.start(self.likelihood, self.weights)
        self.usual_variance = self.likelihood.field_variance

    def extras(self) -> Array:
        return np.stack([self.likelihood.noise, self.likelihood.field_variance])

    def noise(self) -> Array:
        return self.likelihood.noise

    def _given(self, likelihood: GaussianLikelihood, precision: Array) -> GaussianLikelihood:
        return likelihood.given(likelihood.noise, np.diag(np.linalg.inv(precision)))

    def _move_loadings(self) -> None:
        """Move under a likelihood with Psi's diagonal held at its usual value, then correct for that."""
        if self.tuning:
            self.usual_variance = 0.9 * self.usual_variance + 0.1 * self.likelihood.field_variance
        stand_in = self.likelihood.given(self.likelihood.noise, self.usual_variance)
        before = hmc.start(stand_in, self.weights)
        after = self._collapsed(stand_in, before)
        precision = self.prior.carried(self.precision, self.field, after.position[self.prior.coefficients :])
        likelihood = self._given(self.likelihood, precision)
        fit = hmc.start(likelihood, after.position)
        if self._accept(fit.log_density - after.log_density - self.fit.log_density + before.log_density):
            self.likelihood, self.precision, self.fit = likelihood, precision, fit

    def _move_covariance(self) -> None:
        blocks = self.likelihood.blocks
        squares = (blocks.values - self.likelihood.predictor(self.weights)) ** 2
        log_sd = 0.5 * np.log(self.likelihood.noise)
        weight = len(log_sd) + (OWN_LOG_NOISE / SHARED_LOG_NOISE) ** 2
        typical = self.rng.normal(log_sd.sum() / weight, OWN_LOG_NOISE / np.sqrt(weight))

        def score(likelihood: GaussianLikelihood) -> Array:
            """By group, with the prior density of the noise's logarithm."""
            departure = (0.5 * np.log(likelihood.noise) - typical) / OWN_LOG_NOISE
            return likelihood.by_group(squares) - 0.5 * departure**2

        for _ in range(2):
            self._move_noise(score)
        # A large group fixes its total variance, so its noise gives way as Psi_kk grows.
        give = blocks.total(self.likelihood.missed) / (self.counts + 30)
        current = score(self.likelihood).sum()
        for _ in range(3):
            current = self._move_psi(score, current, give)
        self.fit = hmc.start(self.likelihood, self.weights)

    def _move_noise(self, score: Score) -> None:
        """A random walk in every group at once, since they are independent given the typical noise."""
        old = self.likelihood
        jump = 2.4 * self.rng.standard_normal(len(self.counts)) / np.sqrt(self.counts / 2 + 1)
        new = old.given(old.noise * np.exp(jump), old.field_variance)
        accepted = score(new) - score(old) > -self.rng.exponential(size=len(jump))
        self.likelihood = old.given(np.where(accepted, new.noise, old.noise), old.field_variance)

    def _move_psi(self, score: Score, current: float, give: Array) -> float:
        old, step = self.likelihood, min(self.steps["covariance"].value, 1.0)
        precision = self.prior.draw_precision(self.field, self.rng, self.precision, step)
        field_variance = np.diag(np.linalg.inv(precision))
        noise = old.noise - give * (field_variance - old.field_variance)
        accepted = False
        if (noise > 0).all():
            new = old.given(noise, field_variance)
            proposed = score(new).sum()
            if accepted := self._accept(proposed - current - np.log(noise / old.noise).sum()):
                self.likelihood, self.precision, current = new, precision, proposed
        self._tune("covariance", accepted)
        return current

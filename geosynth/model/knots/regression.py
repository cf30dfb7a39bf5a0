"""The likelihoods of numeric marks, and the chain that the Gaussian one needs."""

from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from geosynth.model import hmc
from geosynth.model.knots.basis import Basis, unexplained
from geosynth.model.knots.chain import Chain, Posterior
from geosynth.model.knots.priors import OWN_LOG_NOISE, SHARED_LOG_NOISE
from geosynth.model.knots.truncated import NormaliserTable, TruncatedPoisson
from geosynth.records import Array


@dataclass(frozen=True)
class Blocks:
    """Records in equal blocks of one group each, so that all groups' products are one batched call.

    Arrays are (blocks, block length, ...). `real` is 0 on the padding that fills a group's last block.
    """

    xy: Array
    predictors: Array
    values: Array
    real: Array
    group: Array
    groups: int

    @classmethod
    def of(cls, xy: Array, group: Array, predictors: Array, values: Array, groups: int) -> Self:
        counts = np.bincount(group, minlength=groups)
        length = int(np.clip(len(xy) // (4 * groups), 8, 512))
        blocks = -(-counts // length)
        order = np.argsort(group, kind="stable")
        padding = length * blocks - counts
        slot = np.arange(len(xy)) + (np.cumsum(padding) - padding)[group[order]]
        rows = np.full((blocks.sum(), length), -1)
        rows.flat[slot] = order
        owner = np.repeat(np.arange(groups), blocks)
        return cls(xy[rows], predictors[rows], values[rows], (rows >= 0).astype(float), owner, groups)

    def total(self, terms: Array) -> Array:
        """The sum over each group's records."""
        return np.bincount(self.group, np.einsum("ij,ij->i", terms, self.real), self.groups)


class _Regression:
    """A likelihood in which each record depends on its own group's linear predictor."""

    def __init__(self, blocks: Blocks, basis: Basis, dtype: type = np.float32) -> None:
        self.blocks, self.dtype = blocks, dtype
        self.membership = (blocks.group[:, None] == np.arange(blocks.groups)).astype(float)
        self._expand(basis)

    def __call__(self, weights: Array) -> tuple[float, Array]:
        terms, slopes = self._terms(self.predictor(weights))
        by_block = (slopes.astype(self.dtype)[:, None] @ self.design)[:, 0]
        return float(np.vdot(terms, self.blocks.real)), by_block.T @ self.membership

    def hessians(self, weights: Array) -> Array:
        predictor = self.predictor(weights)
        bend = (self._terms(predictor - 1e-3)[1] - self._terms(predictor + 1e-3)[1]) / 2e-3
        result = np.zeros((self.blocks.groups, len(weights), len(weights)))
        for group, design, each in zip(self.blocks.group, self.design, np.maximum(bend, 0), strict=True):
            result[group] += (design.T * each) @ design
        return result

    def pointwise(self, weights: Array) -> Array:
        return self._terms(self.predictor(weights))[0][self.blocks.real > 0]

    def rebased(self, basis: Basis) -> Self:
        other = copy(self)
        other._expand(basis)
        return other

    def predictor(self, weights: Array) -> Array:
        return (self.design @ weights.T.astype(self.dtype)[self.blocks.group, :, None])[..., 0].astype(float)

    def _expand(self, basis: Basis) -> None:
        real = self.blocks.real
        values = basis(self.blocks.xy.reshape(-1, 2)).reshape(*real.shape, len(basis.knots))
        self.missed = unexplained(values)
        self.design = np.concatenate([real[..., None], self.blocks.predictors, values], 2, dtype=self.dtype)
        self.design[real == 0] = 0

    def _terms(self, predictor: Array) -> tuple[Array, Array]:
        """Each record's log likelihood, and its derivative."""
        raise NotImplementedError


class PoissonLikelihood(_Regression):
    """Values are truncated Poisson with log rate `centre + scale * predictor`."""

    def __init__(
        self, blocks: Blocks, family: TruncatedPoisson, centre: float, scale: float, basis: Basis
    ) -> None:
        # Large counts pin the rate down more finely than single precision can follow.
        super().__init__(blocks, basis, np.float32 if centre < np.log(1e4) else np.float64)
        self.centre, self.scale = centre, scale
        self.table = NormaliserTable(family, centre - 10 * scale, centre + 10 * scale)

    def _terms(self, predictor: Array) -> tuple[Array, Array]:
        log_rate = self.centre + self.scale * predictor
        normaliser, mean = self.table(log_rate)
        return self.blocks.values * log_rate - normaliser, self.scale * (self.blocks.values - mean)


class GaussianLikelihood(_Regression):
    """The modified predictive process, with each record's own part of the field integrated out.

    A record's variance is its group's noise plus Psi_kk times the share that the knots miss.
    """

    def __init__(self, blocks: Blocks, basis: Basis) -> None:
        super().__init__(blocks, basis)
        self._weigh(np.ones(blocks.groups), np.zeros(blocks.groups))

    def given(self, noise: Array, field_variance: Array) -> Self:
        other = copy(self)
        other._weigh(noise, field_variance)
        return other

    def by_group(self, squares: Array) -> Array:
        """Each group's log likelihood, from the squared residuals."""
        return self.blocks.total(self.constant - 0.5 * squares * self.weight)

    def _weigh(self, noise: Array, field_variance: Array) -> None:
        self.noise, self.field_variance, group = noise, field_variance, self.blocks.group
        self.weight = 1 / (noise[group, None] + field_variance[group, None] * self.missed)
        self.constant = 0.5 * np.log(self.weight)

    def _terms(self, predictor: Array) -> tuple[Array, Array]:
        residual = self.blocks.values - predictor
        slope = residual * self.weight
        return self.constant - 0.5 * residual * slope, slope


class GaussianChain(Chain):
    """Psi's diagonal enters the likelihood, so its conjugate draw becomes a Metropolis proposal."""

    def __init__(self, posterior: Posterior, rng: np.random.Generator) -> None:
        super().__init__(posterior, rng)
        self.counts = self.likelihood.blocks.total(self.likelihood.blocks.real)
        self.covariance_step = hmc.StepSize(0.5, acceptance=0.35)
        self.likelihood = self._given(self.likelihood, self.precision)
        self.fit = hmc.start(self.likelihood, self.weights)

    def extras(self) -> Array:
        return np.stack([self.likelihood.noise, self.likelihood.field_variance])

    def noise(self) -> Array:
        return self.likelihood.noise

    def _given(self, likelihood: Any, precision: Array) -> Any:
        return likelihood.given(likelihood.noise, np.diag(np.linalg.inv(precision)))

    def _move_covariance(self, tune: bool) -> None:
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
            current = self._move_psi(score, current, give, tune)
        self.fit = hmc.start(self.likelihood, self.weights)

    def _move_noise(self, score: Any) -> None:
        """A random walk in every group at once, since they are independent given the typical noise."""
        old = self.likelihood
        jump = 2.4 * self.rng.standard_normal(len(self.counts)) / np.sqrt(self.counts / 2 + 1)
        new = old.given(old.noise * np.exp(jump), old.field_variance)
        accepted = score(new) - score(old) > -self.rng.exponential(size=len(jump))
        self.likelihood = old.given(np.where(accepted, new.noise, old.noise), old.field_variance)

    def _move_psi(self, score: Any, current: float, give: Array, tune: bool) -> float:
        old, step = self.likelihood, min(self.covariance_step.value, 1.0)
        precision = self.prior.draw_precision(self.field, self.rng, self.precision, step)
        field_variance = np.diag(np.linalg.inv(precision))
        noise = old.noise - give * (field_variance - old.field_variance)
        accepted = False
        if (noise > 0).all():
            new = old.given(noise, field_variance)
            proposed = score(new).sum()
            if accepted := self._accept(proposed - current - np.log(noise / old.noise).sum()):
                self.likelihood, self.precision, current = new, precision, proposed
        if tune:
            self.covariance_step = self.covariance_step.tuned(accepted)
        return current

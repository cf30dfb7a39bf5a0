"""Rank-normalised split R-hat and bulk effective sample size (ESS).

After Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Bayesian Analysis 16(2), doi:10.1214/20-BA1221.
Their folded R-hat and tail ESS are not computed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from geosynth.records import Array

# How far R-hat may exceed 1, and the least ESS: for the median quantity, and for the worst. The worst of
# hundreds is noisy, so its limits are wider.
_MEDIAN_RHAT_EXCESS, _MEDIAN_ESS = 0.03, 50
_WORST_RHAT_EXCESS, _WORST_ESS = 0.2, 10
# With fewer draws than this the estimates are noisier, and the limits widen by the root of the shortfall.
_AMPLE_DRAWS = 200
# Added to variances, so that none is zero.
_TINY = 1e-12


@dataclass(frozen=True)
class Convergence:
    """How well the chains of one part of the model mixed, over its monitored quantities."""

    quantities: int
    draws: int
    rhat_median: float
    rhat_max: float
    ess_median: float
    ess_min: float

    @property
    def poor(self) -> bool:
        """Whether the user is to be warned."""
        strictness = min(self.draws / _AMPLE_DRAWS, 1) ** 0.5
        return (
            self.rhat_median > 1 + _MEDIAN_RHAT_EXCESS / strictness
            or self.ess_median < _MEDIAN_ESS * strictness
            or self.rhat_max > 1 + _WORST_RHAT_EXCESS / strictness
            or self.ess_min < _WORST_ESS * strictness
        )


def summarise(trace: Array) -> Convergence:
    """Summarise a trace of shape (chains, draws, quantities)."""
    chains, draws, quantities = trace.shape
    rhat, ess = rhat_and_ess(trace)
    summaries = np.median(rhat), rhat.max(), np.median(ess), ess.min()
    return Convergence(quantities, chains * draws, *map(float, summaries))


def rhat_and_ess(trace: Array) -> tuple[Array, Array]:
    """R-hat and ESS, each (quantities,), of a (chains, draws, quantities) trace.

    Each chain is split into halves of n draws, S in all, and the draws are replaced by normal scores. With W
    the halves' mean variance, g_t their mean autocovariance, and V = W (n - 1) / n + the variance of their
    means,

        R-hat = sqrt(V / W),    rho_t = 1 - (W - g_t) / V,    ESS = S / (2 sum_j (rho_2j + rho_2j+1) - 1).

    The sums of pairs are made non-negative and falling (Geyer's initial monotone sequence), which cuts off
    the lags that are only noise. The ESS is at most S log10(S).
    """
    half = trace.shape[1] // 2
    scores = _normal_scores(np.concatenate([trace[:, :half], trace[:, -half:]]))
    means = scores.mean(axis=1, keepdims=True)
    spectrum = np.fft.rfft(scores - means, 2 * half, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :half].mean(axis=0) / half
    within = covariance[0] * half / (half - 1) + _TINY
    pooled = covariance[0] + means[:, 0].var(axis=0, ddof=1) + _TINY
    correlation = 1 - (within - covariance) / pooled
    correlation[0] = 1
    pairs = correlation[: half - 1 : 2] + correlation[1:half:2]
    autocorrelation_time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=0).sum(axis=0) - 1
    total = len(scores) * half
    return np.sqrt(pooled / within), total / np.maximum(autocorrelation_time, 1 / np.log10(total))


def _normal_scores(trace: Array) -> Array:
    """Phi^-1((r - 3/8) / (S + 1/4)), for a draw of rank r among all S. Ties are ranked in their order."""
    flat = trace.reshape(-1, trace.shape[2])
    ranks = 1 + np.argsort(np.argsort(flat, axis=0, kind="stable"), axis=0)
    return ndtri((ranks - 3 / 8) / (len(flat) + 1 / 4)).reshape(trace.shape)

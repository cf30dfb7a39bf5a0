"""The one driver of Markov chains: how long they run, whether they have mixed, and which states are kept.

Chains run in rounds of equal length until they have mixed or patience runs out. However many rounds that
takes, the same number of draws is kept, evenly spaced over them all.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from geosynth.records import Array

CHAINS = 2
# The diagnostics' cost grows with the trace, so a longer one is thinned to this many states, or to a round's.
MOST_TRACED = 400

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
        """Whether the user is to be warned. Independent draws need no warning, however few they are."""
        strictness = min(self.draws / _AMPLE_DRAWS, 1) ** 0.5
        return (
            self.rhat_median > 1 + _MEDIAN_RHAT_EXCESS / strictness
            or self.ess_median < min(_MEDIAN_ESS * strictness, self.draws)
            or self.rhat_max > 1 + _WORST_RHAT_EXCESS / strictness
            or self.ess_min < _WORST_ESS * strictness
        )


@dataclass(frozen=True)
class Round:
    """Of a chain's `transitions`, `traced` states go to the diagnostics and `kept` ones become draws."""

    transitions: int
    traced: int
    kept: int


@dataclass(frozen=True)
class ChainLength:
    """How many `draws` to keep over all chains, and how many transitions apart, at least.

    Chains that have not mixed go on, for up to `patience` times that length.
    """

    draws: int
    thin: int
    patience: int = 3

    @property
    def round(self) -> Round:
        """Of each of the CHAINS, with every state traced."""
        kept = math.ceil(self.draws / CHAINS)
        return Round(kept * self.thin, kept * self.thin, kept)


class Chain(Protocol):
    """A chain that has warmed up."""

    def advance(self) -> object:
        """Make one transition, which leaves the posterior invariant."""

    def monitored(self) -> Array:
        """The quantities that convergence is judged on, in the present state."""

    def draw(self) -> Any:
        """What is kept of the present state."""


class Run(NamedTuple):
    """One chain's draws, and its (states, quantities) trace."""

    draws: list[Any]
    trace: Array


def run_chains(
    chains: Sequence[Chain],
    each: Round,
    patience: int,
    least_ess: float = 0.0,
    retune: Callable[[], None] = lambda: None,
) -> list[Run]:
    """Run up to `patience` rounds. `retune` is called after each one that leaves the chains unmixed.

    They have mixed once their diagnostics would draw no warning, and no quantity's effective sample size is
    under `least_ess`.
    """
    runs = [Run([], np.empty((0, len(chain.monitored())), np.float32)) for chain in chains]
    for rounds in range(1, patience + 1):
        runs = [_extended(run, chain, each) for run, chain in zip(runs, chains, strict=True)]
        stride = math.ceil(rounds * each.traced / max(each.traced, MOST_TRACED))
        thinned = [Run(run.draws[rounds - 1 :: rounds], run.trace[stride - 1 :: stride]) for run in runs]
        convergence = summarise(np.stack([run.trace for run in thinned]))
        if not convergence.poor and convergence.ess_min >= least_ess:
            break
        retune()
    return thinned


def pool_chains(runs: Sequence[Run], draws: int) -> tuple[list[Any], Convergence]:
    """So many draws, and the diagnostics. The chains alternate, so the first few draws come from them all."""
    alternating = [draw for turn in zip(*(run.draws for run in runs), strict=True) for draw in turn]
    return alternating[:draws], summarise(np.stack([run.trace for run in runs]))


def _extended(run: Run, chain: Chain, each: Round) -> Run:
    draws: list[Any] = []
    trace: list[Array] = []
    for done in range(1, each.transitions + 1):
        chain.advance()
        if done * each.traced // each.transitions > len(trace):
            trace.append(chain.monitored())
        if done * each.kept // each.transitions > len(draws):
            draws.append(chain.draw())
    return Run(run.draws + draws, np.concatenate([run.trace, trace]))


# Rank-normalised split R-hat and bulk effective sample size (ESS).
#
# After Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Bayesian Analysis 16(2),
# doi:10.1214/20-BA1221. Their folded R-hat and tail ESS are not computed.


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

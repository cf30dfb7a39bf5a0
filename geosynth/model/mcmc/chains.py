"""The one driver of Markov chains: how long they run, when they stop, and which of their states are kept.

Chains run in rounds of equal length until they have mixed or patience runs out. However many rounds that
takes, the same number of draws is kept, evenly spaced over them all.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from geosynth.model.mcmc.convergence import Convergence, summarise
from geosynth.records import Array

CHAINS = 2
# The diagnostics' cost grows with the trace, so a longer one is thinned to this many states, or to a round's.
MOST_TRACED = 400


@dataclass(frozen=True)
class ChainLength:
    """How many `draws` to keep over all chains, and how many transitions apart, at least.

    Chains that have not mixed go on, for up to `patience` times that length.
    """

    draws: int
    thin: int
    patience: int = 3


@dataclass(frozen=True)
class Round:
    """Of a chain's `transitions`, `traced` states go to the diagnostics and `kept` ones become draws."""

    transitions: int
    traced: int
    kept: int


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

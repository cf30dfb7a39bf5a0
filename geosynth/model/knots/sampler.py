"""The sampler of a predictive process: one chain, and the run of all chains.

When the groups' maps are alike, Psi is nearly of low rank, and Gibbs sampling barely moves: given Psi, the
common maps can change, but how much of each a group has is all but fixed. With Psi integrated out Z is
matrix-t, which is also a normal mixed over a precision R between its rows. Given R, the amounts are free and
the maps are fixed. So each iteration moves the weights twice, "given Psi" and "collapsed" over it.

A Metropolis proposal is accepted if its log ratio exceeds log U, which is minus an exponential variate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from geosynth import randomness
from geosynth.model.knots.basis import Basis, KnotSurfaces
from geosynth.model.knots.mass import Curvature, JointAxes, KroneckerMass
from geosynth.model.knots.priors import KnotOptions, KnotPrior
from geosynth.model.mcmc import hmc
from geosynth.model.mcmc.chains import CHAINS, Convergence, Round, Run, pool_chains, run_chains
from geosynth.model.mcmc.hmc import hamiltonian_move
from geosynth.parallel.executor import Delayed
from geosynth.records import Array

# The length of each Hamiltonian move's path. About pi/2 gives an independent draw, and a little more makes up
# for the directions in which the mass is too large. Only a Gaussian mark has the last move.
_ANGLES = {"given Psi": 2.0, "collapsed": 1.5, "Psi": 1.5}
# Where the search for a step starts, and the acceptance that it aims at. For a random walk in one dimension,
# here on the logarithm of the range or of a field's scale, the best is near 0.4.
_HAMILTONIAN_STEP = hmc.StepSize(0.2, acceptance=0.85)
_WALK_STEP = hmc.StepSize(0.1, acceptance=0.4)
# Each group's step for its scale is tuned with this constant gain. An empty group's would grow without limit.
_SCALE_GAIN, _LARGEST_SCALE_STEP = 0.3, 1
# The weights start at random, so that chains differ, but near zero, where nothing overflows.
_START_SD = 0.1
# Warm-up first moves the weights alone, in so many stages of so many moves, or Psi would collapse around
# their start.
_FIRST_STAGES, _MOVES_PER_STAGE = 4, 3
# The shares of its iterations that then go to each window for the curvature, and to the last for the steps.
_CURVATURE_WINDOWS, _STEP_WINDOW = (0.15, 0.2, 0.35), 0.3
# A new curvature needs new steps, so their search goes back to the large gain that it had at this count.
_RESTART_COUNT = 3
# Of the values at the knots, and again of the covariances between groups. It bounds the diagnostics' cost.
_MOST_MONITORED = 2000


class KnotLikelihood(Protocol):
    """The records' likelihood in one basis, as a function of the (p + m, K) weights."""

    def __call__(self, weights: Array) -> tuple[float, Array]:
        """The log likelihood and its gradient."""

    def hessians(self, weights: Array) -> Array:
        """Each group's negative Hessian, (K, p + m, p + m)."""

    def by_group(self, weights: Array) -> Array:
        """Each group's log likelihood, (K,)."""

    def pointwise(self, weights: Array) -> Array:
        """Each record's log likelihood, (records,)."""

    def rebased(self, basis: Basis) -> Self:
        """The same records in another basis."""


class KnotChain:
    """The state of a chain. `warm_up` tunes it; each `advance` after that leaves the posterior invariant.

    The state is `fit`, which holds the weights with their log likelihood and its gradient; `precision`, which
    is Psi^-1; and `basis`, which holds the range.
    """

    fit: hmc.State
    precision: Array
    curvature: Curvature

    def __init__(self, model: "KnotModel", spatial_range: float, rng: np.random.Generator) -> None:
        self.prior = model.prior
        self.options = model.options
        self.rng = rng
        self.basis = Basis(model.knots, spatial_range, model.options.smoothness)
        self.likelihood: Any = model.likelihood(self.basis)
        self.steps = dict.fromkeys(_ANGLES, _HAMILTONIAN_STEP) | {"range": _WALK_STEP}
        self.scale_steps = np.full(self.prior.groups, _WALK_STEP.value)
        self.tuning = False
        shape = (self.prior.coefficients + len(model.knots), self.prior.groups)
        weights = _START_SD * rng.standard_normal(shape)
        self._measure_curvature(weights)
        self._set_state(weights, self.prior.inverse_scale)

    @property
    def weights(self) -> Array:
        return self.fit.position

    @property
    def coefficients(self) -> Array:
        return self.weights[: self.prior.coefficients]

    @property
    def field(self) -> Array:
        return self.weights[self.prior.coefficients :]

    def at_knots(self) -> Array:
        """B above LZ, the fields' values at the knots. Unlike Z, they mean the same at any range."""
        return np.concatenate([self.coefficients, self.basis.factor @ self.field])

    def warm_up(self, iterations: int) -> None:
        """Measure the curvature at the mean of ever longer windows, then fix each step at its median."""
        self.tuning = True
        for _ in range(_FIRST_STAGES):
            for _ in range(_MOVES_PER_STAGE):
                self._move_given_psi()
            self._measure_curvature(self.weights)
        for share in _CURVATURE_WINDOWS:
            self.steps = {name: replace(step, count=_RESTART_COUNT) for name, step in self.steps.items()}
            mean = np.mean([self.advance().at_knots() for _ in range(int(share * iterations) + 1)], axis=0)
            coefficients, values = np.split(mean, [self.prior.coefficients])
            self._measure_curvature(np.concatenate([coefficients, self.basis.whitener @ values]))
        history = [dict(self.advance().steps) for _ in range(int(_STEP_WINDOW * iterations) + 1)]
        self.steps = {name: hmc.StepSize(np.median([h[name].value for h in history])) for name in self.steps}
        self.tuning = False

    def advance(self) -> Self:
        self._move_given_psi()
        if self.prior.independent:
            self._move_scales()
        else:
            self._move_collapsed()
        self._move_variances()
        if self.options.spatial_range == "prior":
            self._move_range()
        return self

    def monitored(self) -> Array:
        """Psi's diagonal, the range if sampled, B, and some of LZ and of the rest of Psi."""
        psi = np.linalg.inv(self.precision)
        ranges = [self.basis.spatial_range] if self.options.spatial_range == "prior" else []
        values = _thinned((self.basis.factor @ self.field).ravel())
        covariances = np.empty(0) if self.prior.independent else _thinned(psi[np.tril_indices(len(psi), -1)])
        parts: list[Any] = [np.diag(psi), ranges, self.coefficients.ravel(), values, covariances]
        return np.concatenate(parts, dtype=np.float32)

    def draw(self) -> tuple[Any, ...]:
        """The range, the weights of a `KnotSurfaces`, and then any variances that the likelihood has."""
        return self.basis.spatial_range, self.weights

    def _move_given_psi(self) -> None:
        """Hamiltonian Monte Carlo on W given Psi."""
        group_axes = self.curvature.group_axes(self.precision)
        mass = KroneckerMass(self.curvature, self.curvature.knot_axes, group_axes)
        prior = partial(self.prior.log_density, precision=self.precision)
        self.fit = self._hamiltonian("given Psi", self.likelihood, prior, self.fit, mass)

    def _move_collapsed(self) -> None:
        """W with Psi integrated out. That leaves Psi stale, so `_move_variances` must come next."""
        self.fit = self._given_row_precision(self.likelihood, self.fit)

    def _given_row_precision(self, likelihood: hmc.Target, fit: hmc.State) -> hmc.State:
        """Draw R given Z, then move W under the prior precision R (x) S^-1 for Z."""
        rows = self.prior.draw_row_precision(self.field, self.rng)
        knot_axes = JointAxes.of(self.curvature.spatial, rows)
        mass = KroneckerMass(self.curvature, knot_axes, self.curvature.group_axes(self.prior.inverse_scale))
        prior = partial(self.prior.log_density, precision=self.prior.inverse_scale, rows=rows)
        return self._hamiltonian("collapsed", likelihood, prior, fit, mass)

    def _move_scales(self) -> None:
        """Metropolis on each independent group: z_k becomes c z_k and Psi_kk becomes c^2 Psi_kk.

        log c is normal about 0, and the coefficients shift to suit. The prior of z_k cancels its Jacobian,
        which leaves the log ratios of the likelihood, of the coefficients' prior, and of Psi_kk's with its
        Jacobian: -nu log c - (S_kk / Psi_kk) (c^-2 - 1) / 2.
        """
        factors = np.exp(self.scale_steps * self.rng.standard_normal(self.prior.groups))
        proposal = self.curvature.stretched(self.weights, factors)
        log_ratios = self._under_psi(self.likelihood, self.precision / factors**2).by_group(proposal)
        log_ratios += self.prior.coefficient_log_ratios(self.weights, proposal, self.rng)
        log_ratios -= self.likelihood.by_group(self.weights) + self.prior.freedom * np.log(factors)
        log_ratios -= 0.5 * np.diag(self.prior.scale * self.precision) * (factors**-2 - 1)
        accepted = log_ratios > -self.rng.exponential(size=len(log_ratios))
        weights = np.where(accepted, proposal, self.weights)
        self._set_state(weights, self.precision / np.where(accepted, factors**2, 1))
        if self.tuning:
            change = np.exp(_SCALE_GAIN * (accepted.astype(float) - _WALK_STEP.acceptance))
            self.scale_steps = np.minimum(self.scale_steps * change, _LARGEST_SCALE_STEP)

    def _move_variances(self) -> None:
        """Psi from its conjugate distribution given Z."""
        self.precision = self.prior.draw_precision(self.field, self.rng)

    def _move_range(self) -> None:
        """Metropolis on the log range. LZ is held, and Psi is multiplied by f = (|L_old| / |L_new|)^(2/m).

        The data fix little more than variance over range, so neither could move far alone. This f keeps the
        determinant of Psi (x) C*, which therefore drops out of the ratio.
        """
        jump = self.steps["range"].value * self.rng.standard_normal()
        basis = replace(self.basis, spatial_range=self.basis.spatial_range * np.exp(jump))
        shortest, longest = self.options.range_limits
        log_ratio = -np.inf
        if shortest <= basis.spatial_range <= longest:
            factor = np.exp(2 * np.log(np.diag(self.basis.factor) / np.diag(basis.factor)).mean())
            precision = self.precision / factor
            field = basis.whitener @ self.basis.factor @ self.field
            likelihood = self._under_psi(self.likelihood.rebased(basis), precision)
            fit = hmc.start(likelihood, np.concatenate([self.coefficients, field]))
            log_ratio = (
                fit.log_density
                - self.fit.log_density
                + self.prior.log_density(fit.position, precision)[0]
                - self.prior.log_density(self.weights, self.precision)[0]
                + self.prior.rescaling_log_ratio(self.precision, factor)
                - jump  # The prior is uniform on the reciprocal of the range.
            )
        if accepted := log_ratio > -self.rng.exponential():
            self.curvature = self.curvature.rebased(self.basis.whitener @ basis.factor)
            self.basis = basis
            self.likelihood = likelihood
            self.precision = precision
            self.fit = fit
        self._tune("range", float(accepted))

    def _under_psi(self, likelihood: Any, precision: Array) -> Any:
        """The likelihood under another Psi. Only the Gaussian mark's depends on it."""
        return likelihood

    def _set_state(self, weights: Array, precision: Array) -> None:
        self.precision = precision
        self.likelihood = self._under_psi(self.likelihood, precision)
        self.fit = hmc.start(self.likelihood, weights)

    def _measure_curvature(self, weights: Array) -> None:
        hessians = self.likelihood.hessians(weights)
        self.curvature = Curvature.of(hessians, self.prior.own_sd**-2, self.prior.pooling)

    def _hamiltonian(
        self, move: str, likelihood: hmc.Target, prior: hmc.Target, fit: hmc.State, mass: hmc.Mass
    ) -> hmc.State:
        step = self.steps[move].value
        fit, acceptance = hamiltonian_move(likelihood, prior, fit, mass, step, _ANGLES[move], self.rng)
        self._tune(move, acceptance)
        return fit

    def _tune(self, move: str, acceptance: float) -> None:
        if self.tuning:
            self.steps[move] = self.steps[move].tuned(acceptance)


@dataclass(frozen=True)
class KnotModel:
    """One part of the model. The likelihood is built where the chain runs, so that tasks stay small."""

    likelihood: Callable[[Basis], KnotLikelihood]
    prior: KnotPrior
    knots: Array
    options: KnotOptions
    chain: type[KnotChain] = KnotChain

    def start(self, spatial_range: float, rng: np.random.Generator) -> KnotChain:
        """A chain that has yet to warm up. It stays at this range, unless the options have it sampled."""
        return self.chain(self, spatial_range, rng)


def _thinned(values: Array) -> Array:
    """At most _MOST_MONITORED of the values, evenly spaced."""
    return values[np.linspace(0, len(values) - 1, min(len(values), _MOST_MONITORED)).astype(int)]


# From a model to its kept draws: choosing the range, running the chains, and judging them.

# The iterations that tune a chain and are then discarded.
WARM_UP = 100
# The states of each chain that the diagnostics see. A round's iterations are a multiple of this.
TRACED = 400
# The most rounds.
PATIENCE = 4
# Kept draws are at least so many iterations apart, so that they are nearly independent.
DRAWS_APART = 5
# A chain cannot see the others, so it asks more of itself than the diagnostics do. Variances mix last.
LEAST_ESS = 20
# The ranges that are compared. So many make each twice the one before.
CANDIDATE_RANGES = 6
# The draws behind each one's WAIC. They only have to rank the ranges, so the chain is short.
WAIC_DRAWS = 150


class KnotDraws(NamedTuple):
    """The kept draws, and how well the chains mixed.

    `variances` is empty, except for a Gaussian mark: its sigma_k^2 and its Psi_kk, each (draws, K).
    """

    surfaces: KnotSurfaces
    variances: list[Array]
    convergence: Convergence


def sample_knots(model: KnotModel, seed: np.random.SeedSequence) -> Delayed[KnotDraws]:
    """The posterior of one part. Each chain is a task of its own."""
    shared, *own = randomness.children(seed, 1 + CHAINS)

    def gather(runs: list[Run]) -> KnotDraws:
        draws, convergence = pool_chains(runs, model.options.draws)
        ranges, weights, *variances = map(np.array, zip(*draws, strict=True))
        surfaces = KnotSurfaces(model.knots, model.options.smoothness, ranges, weights.astype(np.float32))
        return KnotDraws(surfaces, variances, convergence)

    return Delayed([partial(_run, model, shared, child) for child in own], gather)


def select_range(model: KnotModel, rng: np.random.Generator) -> float:
    """The candidate range with the lowest WAIC."""
    ranges = np.geomspace(*model.options.range_limits, CANDIDATE_RANGES)
    scores = [_waic(model.start(float(each), rng)) for each in ranges]
    return float(ranges[np.argmin(scores)])


def _waic(chain: KnotChain) -> float:
    """-2 sum_i (log mean exp(l_i) - var l_i), over draws of each record's log likelihood l_i.

    This is Watanabe's (2010) criterion, scaled as by Gelman, Hwang and Vehtari (2014). The sums run as the
    chain does, to save memory, and are of differences from a first value, to avoid cancellation.
    """
    chain.warm_up(WARM_UP // 2)
    first = chain.likelihood.pointwise(chain.weights)
    log_sum = np.full(len(first), -np.inf)
    total = squares = np.zeros(len(first))
    for _ in range(WAIC_DRAWS):
        chain.advance()
        change = chain.likelihood.pointwise(chain.weights) - first
        log_sum = np.logaddexp(log_sum, change)
        total, squares = total + change, squares + change**2
    variance = (squares - total**2 / WAIC_DRAWS) / (WAIC_DRAWS - 1)
    return float(-2 * np.sum(first + log_sum - np.log(WAIC_DRAWS) - variance))


def _run(model: KnotModel, shared: np.random.SeedSequence, own: np.random.SeedSequence) -> Run:
    spatial_range = model.options.first_range
    if model.options.spatial_range == "select":
        # Every chain repeats the same seeded search, so they agree without having to talk.
        spatial_range = select_range(model, np.random.default_rng(shared))
    chain = model.start(spatial_range, np.random.default_rng(own))
    chain.warm_up(WARM_UP)
    kept = math.ceil(model.options.draws / CHAINS)
    transitions = TRACED * math.ceil(DRAWS_APART * kept / TRACED)
    return run_chains([chain], Round(transitions, TRACED, kept), PATIENCE, LEAST_ESS)[0]

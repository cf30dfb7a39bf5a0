"""The posterior of Gaussian effects, given counts that have sampling noise and then Laplace noise.

    count = expected(effects) + N(0, sampling variance) + Laplace(scale)

The effects come in blocks. A block's sd is set by MacKay's fixed point, at the mode. Hamiltonian Monte Carlo
then draws the effects, with the curvature there as its mass matrix.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import expit, log_ndtr

from geosynth import randomness
from geosynth.model.mcmc import hmc
from geosynth.model.mcmc.chains import CHAINS, ChainLength, Convergence, pool_chains, run_chains
from geosynth.records import Array

# The priors of the private model. Each sd is a first guess, which the counts then move.

# The field of all records, and those of the marks: the sd of the smoothest eigenvector's effect.
# That of the j-th is this over the root of j.
PLACE_FIELD_SD, MARK_FIELD_SD = 0.5, 0.12
# The eigenvectors fall into bands that start at these ranks, and each band has a scale of its own.
FIELD_BANDS = 0, 12, 60, 300
# A mark's field has so many eigenvectors for each zone in which it was counted, and at most so many effects.
EIGENVECTORS_PER_ZONE, MOST_FIELD_EFFECTS = 3, 1200

LEVEL_SD = 10.0  # of the log of all records' number
PLACE_COVARIATE_SD, MARK_COVARIATE_SD = 1.0, 0.3
CLASS_SD = 2.5  # of the log share of a label or a group
# Of the change in log density from one bin to the next. It widens as their widths differ.
BIN_STEP_SD, WIDER_STEP = 0.25, 2.0
BIN_BEND_SD = 15.0  # of the change in its slope, over the whole range
PARENT_SD = 0.5  # of the effect of an earlier variable
GROUP_SD = 0.2  # of a group's own effect, beyond those of its labels
TERM_SD = 1.0  # of an effect that --keep asks for; it is not learned

KRIGED_MAP_SD = 0.15  # of the smoothest eigenvector of an ordered mark's rough map; it is not learned
KRIGED_MAP_EFFECT_SD = 1.0

# How far the log of a learned sd may lie from its guess, and the bands of one field from each other.
LOG_GUESS_SD, LOG_BAND_SD = 0.8, 0.6

# The fit.

MODE_STEPS, HALVINGS, FACTOR_STEPS = 20, 12, 10
# The sds are learned from this step on, once the mode is near.
FIRST_LEARNING_STEP = 3
WARM_UP, MOST_LEAPS = 25, 24
MOST_MONITORED = 200
# A count is monitored if the prior lets the effects move it by this share of its noise.
LEAST_SHIFT = 0.01
# Laplace noise of scale b tells about as much as Gaussian noise with so many times b squared as its variance.
LIKE_GAUSSIAN = 1.6


class Expected(NamedTuple):
    """The counts' means. `pull_back` turns a gradient by those into one by the effects."""

    mean: Array
    pull_back: Callable[[Array], Array]


class CountModel(ABC):
    """`counts` and `scale` have an entry for each cell of every table."""

    counts: Array
    scale: Array

    @abstractmethod
    def expected(self, effects: Array) -> Expected: ...

    @abstractmethod
    def linearised(self, effects: Array) -> tuple[Array, Array]:
        """The (cells, effects) derivatives of the means, and the cells' sampling variances."""


class Block(NamedTuple):
    """The prior sds of some effects. If `learned`, the counts set a common factor on them.

    Blocks with the same `band` share theirs. That is a pair: a field, and a band of its eigenvectors. The
    factors of one field's bands lie near each other.
    """

    sds: Array
    learned: bool = True
    band: tuple[int, int] | None = None


def field_blocks(eigenvectors: int, sd: float, field: int = 0) -> list[Block]:
    bands = np.split(sd / np.sqrt(np.arange(1, eigenvectors + 1)), FIELD_BANDS[1:])
    return [Block(sds, band=(field, number)) for number, sds in enumerate(bands) if len(sds)]


def log_noise(residual: Array, variance: Array, scale: Array) -> tuple[Array, Array]:
    """The log density of Gaussian plus Laplace noise, and its derivative by the residual."""
    sd = np.sqrt(variance)
    above = -residual / scale + log_ndtr(residual / sd - sd / scale)
    below = residual / scale + log_ndtr(-residual / sd - sd / scale)
    log_density = np.logaddexp(above, below) + variance / (2 * scale**2) - np.log(2 * scale)
    return log_density, (2 * expit(below - above) - 1) / scale


@dataclass(frozen=True)
class NoisyPosterior:
    """`factor` is the lower Cholesky factor of the curvature at `mode`. The effects sway `movable` cells."""

    model: CountModel
    sds: Array
    variance: Array
    mode: Array
    factor: Array
    movable: Array

    def __call__(self, effects: Array) -> tuple[float, Array]:
        mean, pull_back = self.model.expected(effects)
        # Against far larger sampling noise the Laplace noise is nothing, and the formula loses its digits.
        scale = np.maximum(self.model.scale, 1e-2 * np.sqrt(self.variance))
        log_density, slope = log_noise(self.model.counts - mean, self.variance, scale)
        prior = -0.5 * np.sum((effects / self.sds) ** 2)
        return float(log_density.sum() + prior), pull_back(-slope) - effects / self.sds**2

    def momentum(self, rng: np.random.Generator) -> Array:
        return self.factor @ rng.standard_normal(len(self.mode))

    def velocity(self, momentum: Array) -> Array:
        half = linalg.solve_triangular(self.factor, momentum, lower=True, check_finite=False)
        return linalg.solve_triangular(self.factor, half, lower=True, trans="T", check_finite=False)


def find_posterior(model: CountModel, blocks: Sequence[Block]) -> NoisyPosterior:
    guess = np.concatenate([block.sds for block in blocks])
    keys = [block.band or number for number, block in enumerate(blocks)]
    distinct = dict(zip(keys, blocks, strict=True))
    owner = np.repeat([list(distinct).index(key) for key in keys], [len(block.sds) for block in blocks])
    mode, sds = np.zeros(len(guess)), guess
    for step in range(MODE_STEPS):
        posterior = _at(model, mode, sds)
        mode = _newton_step(posterior)
        if FIRST_LEARNING_STEP <= step < MODE_STEPS - FIRST_LEARNING_STEP:
            inverse = linalg.lapack.dtrtri(posterior.factor, lower=True)[0]
            determined = np.bincount(owner, 1 - np.sum(inverse**2, axis=0) / sds**2, len(distinct))
            size = np.bincount(owner, (mode / guess) ** 2, len(distinct))
            sds = guess * _factors(list(distinct.values()), size, determined)[owner]
    return replace(posterior, mode=mode)


def _factors(blocks: Sequence[Block], size: Array, determined: Array) -> Array:
    """MacKay's update under a log-normal prior: without that, each factor squared is size / determined."""
    field = np.array([np.nan if block.band is None else block.band[0] for block in blocks])
    own = np.where(np.isnan(field), LOG_GUESS_SD, LOG_BAND_SD)
    precision = np.linalg.inv(np.diag(own**2) + LOG_GUESS_SD**2 * (field[:, None] == field))
    log_factor = np.log((size + 1) / (determined + 1)) / 2
    for _ in range(FACTOR_STEPS):
        scaled = size * np.exp(-2 * log_factor)
        gradient = scaled - determined - precision @ log_factor
        log_factor += np.linalg.solve(precision + np.diag(2 * scaled), gradient).clip(-1, 1)
    return np.where([block.learned for block in blocks], np.exp(log_factor), 1)


def _at(model: CountModel, effects: Array, sds: Array) -> NoisyPosterior:
    slopes, variance = model.linearised(effects)
    # Far from its count the likelihood is nearly straight, so a cell weighs less, as in a robust regression.
    far = model.scale * np.abs(model.counts - model.expected(effects).mean)
    weighted = slopes / np.sqrt(np.maximum(variance + LIKE_GAUSSIAN * model.scale**2, far))[:, None]
    curvature = weighted.T @ weighted + np.diag(sds**-2.0)
    factor = np.asfortranarray(linalg.cholesky(curvature, lower=True, check_finite=False))
    return NoisyPosterior(model, sds, variance, effects, factor, np.abs(weighted) @ sds > LEAST_SHIFT)


def _newton_step(posterior: NoisyPosterior) -> Array:
    height, gradient = posterior(posterior.mode)
    step = posterior.velocity(gradient)
    with np.errstate(all="ignore"):
        for _ in range(HALVINGS):
            if posterior(posterior.mode + step)[0] > height:
                return posterior.mode + step
            step /= 2
    return posterior.mode


class _NoisyChain:
    def __init__(self, posterior: NoisyPosterior, rng: np.random.Generator) -> None:
        self._posterior, self._rng, self._step = posterior, rng, hmc.StepSize(0.4)
        self._state = hmc.start(posterior, posterior.mode)
        for _ in range(WARM_UP):
            self._step = self._step.tuned(self.advance())

    def advance(self) -> float:
        size = self._step.value * self._rng.uniform(0.7, 1.2)
        leaps = int(min(np.ceil(np.pi / 2 / size), MOST_LEAPS))
        self._state, acceptance = hmc.transition(
            self._posterior, self._state, self._posterior, size, leaps, self._rng
        )
        return acceptance

    def monitored(self) -> Array:
        effects = self._state.position
        mean = self._posterior.model.expected(effects).mean[self._posterior.movable]
        return np.append(effects[0], mean[:: 1 + len(mean) // MOST_MONITORED])

    def draw(self) -> Array:
        return self._state.position


def draw_effects(
    posterior: NoisyPosterior, length: ChainLength, seed: np.random.SeedSequence
) -> tuple[Array, Convergence]:
    """(draws, effects), and how well the chains mixed on the expected counts."""
    chains = [_NoisyChain(posterior, np.random.default_rng(own)) for own in randomness.children(seed, CHAINS)]
    draws, convergence = pool_chains(run_chains(chains, length.round, length.patience), length.draws)
    return np.array(draws), convergence

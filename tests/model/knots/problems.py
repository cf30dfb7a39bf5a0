"""Small problems drawn from the model's prior, written from its definition with SciPy's distributions."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import softmax

from geosynth.geo.support.base import PointSites
from geosynth.model.knots.intensity import Pattern
from geosynth.model.knots.likelihoods import (
    Blocks,
    GaussianLikelihood,
    MarkData,
    PoissonLikelihood,
    TruncatedPoisson,
)
from geosynth.model.knots.marks import GaussianChain
from geosynth.model.knots.priors import KnotOptions, mark_prior
from geosynth.model.knots.sampler import KnotModel

ORIGIN = np.array([500_000.0, 9_900_000.0])
DIAMETER = 1400.0
SITES = ORIGIN + np.mgrid[50:1000:150, 50:1000:150].reshape(2, -1).T
WEIGHT = np.random.default_rng(0).uniform(5e3, 3e4, len(SITES))
COVARIATE = np.random.default_rng(1).standard_normal((len(SITES), 1))
KNOTS = ORIGIN + np.array([[200, 230], [780, 190], [520, 480], [240, 790], [810, 770]])
LOW, HIGH, LOG_RATE, SCALE = 3, 14, np.log(8), 0.12
FAMILIES = ("intensity", "gaussian", "poisson")


def exponential(a, b, spatial_range):
    return 0.05 ** (cdist(a, b) / spatial_range)


def exchangeable(groups, own, shared):
    return own * np.eye(groups) + shared


@dataclass(frozen=True)
class Truth:
    spatial_range: float
    psi: np.ndarray
    coefficients: np.ndarray
    at_knots: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True)
class Case:
    """One family and set of options. Records lie on the sites, `counts` to a group."""

    family: str
    spatial_range: float | str = "half"
    independent: bool = False
    counts: tuple[int, ...] = (40, 12, 0)

    @property
    def group(self):
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def options(self):
        return KnotOptions(
            diameter=DIAMETER,
            spatial_range=self.spatial_range,
            smoothness=0.5,
            independent=self.independent,
            draws=100,
        )

    @property
    def scale(self):
        return exchangeable(len(self.counts), *((1, 2) if self.family == "intensity" else (0.1, 0.1)))

    @property
    def own_sd(self):
        return [0.5] if self.family == "intensity" else [1, 0.5]

    def draw_truth(self, rng):
        groups, spatial_range = len(self.counts), DIAMETER / 2
        if self.spatial_range == "prior":
            spatial_range = 1 / rng.uniform(0.5 / DIAMETER, 16 / DIAMETER)
        if self.independent:
            psi = np.diag(np.diag(self.scale) / rng.chisquare(3, groups))
        else:
            psi = stats.invwishart.rvs(groups + 2, self.scale, random_state=rng)
        spatial = np.linalg.cholesky(exponential(KNOTS, KNOTS, spatial_range))
        at_knots = spatial @ rng.standard_normal((len(KNOTS), groups)) @ np.linalg.cholesky(psi).T
        coefficients = np.array([rng.normal(rng.normal(0, 3), sd, groups) for sd in self.own_sd])
        noise = np.exp(2 * rng.normal(rng.normal(0, 1.5), 0.5, groups))
        return Truth(spatial_range, psi, coefficients, at_knots, noise)

    def draw_data(self, truth, rng):
        """Each record's site and value."""
        cross = exponential(SITES, KNOTS, truth.spatial_range)
        kriging = cross @ np.linalg.inv(exponential(KNOTS, KNOTS, truth.spatial_range))
        surface = kriging @ truth.at_knots + COVARIATE * truth.coefficients[-1]
        if self.family == "intensity":
            shares = softmax(surface + np.log(WEIGHT)[:, None], axis=0)
            sites = [rng.choice(len(SITES), n, p=p) for n, p in zip(self.counts, shares.T, strict=True)]
            return np.concatenate(sites), None
        site, group = rng.integers(len(SITES), size=len(self.group)), self.group
        mean = (surface + truth.coefficients[0])[site, group]
        if self.family == "gaussian":
            unexplained = 1 - (cross * kriging).sum(axis=1)[site]
            own_field = rng.normal(0, np.sqrt(np.diag(truth.psi)[group] * unexplained))
            return site, rng.normal(mean + own_field, np.sqrt(truth.noise[group]))
        support = np.arange(LOW, HIGH + 1)
        log_mass = stats.poisson.logpmf(support, np.exp(LOG_RATE + SCALE * mean)[:, None])
        return site, support[np.argmax(log_mass + rng.gumbel(size=log_mass.shape), axis=1)].astype(float)

    def problem(self, site, values):
        """As the public functions build it, but with a centre and scale that do not depend on the data."""
        groups, records = len(self.counts), (SITES[site], self.group, COVARIATE[site])
        if self.family == "intensity":
            return Pattern.of(*records, groups, PointSites(SITES, WEIGHT, COVARIATE)).model(
                KNOTS, self.options
            )
        blocks = Blocks.of(MarkData(*records, values, groups))
        prior = mark_prior(groups, 1, self.independent)
        if self.family == "gaussian":
            return KnotModel(
                partial(GaussianLikelihood.of, blocks), prior, KNOTS, self.options, GaussianChain
            )
        likelihood = partial(PoissonLikelihood.of, blocks, TruncatedPoisson(LOW, HIGH), LOG_RATE, SCALE)
        return KnotModel(likelihood, prior, KNOTS, self.options)

    def simulate(self, rng):
        truth = self.draw_truth(rng)
        return truth, self.problem(*self.draw_data(truth, rng))

    def quantities(self, state):
        """What is compared: every parameter, and the field's size relative to Psi and the range."""
        spatial = np.linalg.inv(exponential(KNOTS, KNOTS, state.spatial_range))
        energy = np.vdot(state.at_knots, spatial @ state.at_knots @ np.linalg.inv(state.psi))
        parts = [np.log(np.diag(state.psi)), state.coefficients.ravel(), state.at_knots.ravel(), [energy]]
        if not self.independent:
            sd = np.sqrt(np.diag(state.psi))
            parts.append((state.psi / np.outer(sd, sd))[np.tril_indices(len(sd), -1)])
        if self.family == "gaussian":
            parts.append(np.log(state.noise))
        if self.spatial_range == "prior":
            parts.append([np.log(state.spatial_range)])
        return np.concatenate(parts)

    def sample(self, problem, rng, draws, thin=1, warm_up=60):
        chain = problem.start(DIAMETER / 2, rng)
        chain.warm_up(warm_up)
        result = []
        for _ in range(draws):
            for _ in range(thin):
                chain.advance()
            result.append(self.quantities(state_of(chain)))
        return np.array(result)


def state_of(chain):
    coefficients, at_knots = np.split(chain.at_knots(), [chain.prior.coefficients])
    noise = chain.likelihood.noise if isinstance(chain, GaussianChain) else None
    return Truth(chain.basis.spatial_range, np.linalg.inv(chain.precision), coefficients, at_knots, noise)
